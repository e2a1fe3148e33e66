"""Compiling kernels in other processes: beside the first fit, and by `sfgdpc compile`."""

import subprocess
import sys

import numba
import pytest

from sfgdpc_kernels import ahead
from sfgdpc_sparse._base import first_fit

QUICK = [entry for entry in ahead.listed("plain") if entry.startswith("columns.largest")]


@pytest.fixture
def new_cache(tmp_path, monkeypatch):
    """An empty cache, for which every section lists one small kernel."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_DEBUG_CACHE", "1")
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(ahead, "listed", lambda _: QUICK)
    return tmp_path


def test_the_types_of_every_entry_can_be_read():
    for section in ahead.SECTIONS:
        for entry in ahead.listed(section):
            assert entry.endswith(f" {ahead.types_of(entry)!r}")


def test_the_command_fills_the_cache_and_leaves_nothing_to_the_first_fit(command, new_cache):
    code, out, _ = command("compile", "--n-jobs", 1)
    assert code == 0
    assert str(new_cache) in out
    call = "import numpy, sfgdpc_kernels.columns as c; c.largest_magnitudes(numpy.eye(2))"
    log = subprocess.check_output([sys.executable, "-c", call], text=True)
    assert "loaded from" in log
    assert "saved to" not in log
    assert not ahead.is_first_to_claim("plain")


def test_the_command_needs_a_cache(command, monkeypatch):
    monkeypatch.setattr(ahead.caching, "cache_for", lambda _: None)
    code, _, err = command("compile")
    assert code == 2
    assert "NUMBA_CACHE_DIR" in err


@pytest.mark.usefixtures("new_cache")
def test_only_the_first_fit_with_several_cores_starts_processes(monkeypatch):
    started = []
    monkeypatch.setattr(ahead, "start_compiling", started.append)
    monkeypatch.setattr(first_fit.atexit, "register", lambda *_: None)
    compile_beside_fit = first_fit.compile_beside_fit.__wrapped__  # as in a new process each time
    compile_beside_fit("plain", cores=1)
    with monkeypatch.context() as embedded:
        embedded.setattr("sys.executable", "/usr/bin/qgis")
        compile_beside_fit("plain", cores=3)
    assert started == []
    compile_beside_fit("plain", cores=3)
    compile_beside_fit("plain", cores=3)
    assert started == [QUICK, []]
