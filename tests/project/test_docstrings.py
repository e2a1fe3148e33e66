"""Everything public is listed, and says what it takes and gives."""

import argparse
import dataclasses
import inspect
from importlib import import_module

import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

import sfgdpc_sparse
from sfgdpc_sparse._command import main

MODULES = ["baselines", "bases", "plot", "simulate", "studies"]
# A summary starts on the quotes' line, and needs no second paragraph, "See Also" or example.
OPTIONAL = {"GL01", "ES01", "SA01", "EX01"}


def public_items():
    for path in ["sfgdpc_sparse", *(f"sfgdpc_sparse.{name}" for name in MODULES)]:
        module = import_module(path)
        for name in filter(lambda name: callable(getattr(module, name)), module.__all__):
            yield f"{path}.{name}", (item := getattr(module, name))
            for member, method in inspect.getmembers(item, inspect.isroutine):
                ours = (getattr(method, "__module__", None) or "").startswith("sfgdpc_sparse")
                if ours and not member.startswith("_"):
                    yield f"{path}.{name}.{member}", method


ITEMS = dict(public_items())


@pytest.mark.parametrize("name", ITEMS)
def test_a_public_item_has_full_numpydoc(name):
    item, optional = ITEMS[name], OPTIONAL
    described = {entry.name for entry in NumpyDocString(inspect.getdoc(item))["Attributes"]}
    if dataclasses.is_dataclass(item) and described:  # a record, which users read and do not make
        assert described == {entry.name for entry in dataclasses.fields(item)}
        optional = optional | {"PR01"}
    assert [error for error in validate(name)["errors"] if error[0] not in optional] == []


def test_dir_lists_the_public_modules_and_nothing_private():
    assert set(dir(sfgdpc_sparse)) == {*sfgdpc_sparse.__all__, *MODULES, "__version__"}


@pytest.mark.parametrize("subcommand", main._SUBCOMMANDS, ids=lambda module: module.__name__)
def test_every_option_says_more_than_its_default(subcommand):
    subcommand.add_arguments(parser := argparse.ArgumentParser())
    assert [a.dest for a in parser._actions if not (a.help or "").split("default")[0]] == []
