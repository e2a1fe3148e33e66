"""The gate fails on a regression that is planted in the library, and on nothing smaller."""

import json

import pytest

from samples import ROOT
from sfgdpc_sparse._engine.solvers.warm_start import RecentSolutions


@pytest.fixture
def gate(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks import gate

    return gate


def test_it_fails_once_solves_lose_their_warm_start(gate, monkeypatch, capsys):
    monkeypatch.setattr(gate.counts.Counts, "params", [["coasts"]])
    monkeypatch.setattr(gate.counts.Exactness, "params", [[]])
    monkeypatch.delenv("CI", raising=False)
    monkeypatch.setattr(RecentSolutions, "add_best_start", lambda *_: None)
    assert gate.main([])
    assert "WORSE: coasts: cg_steps rose" in capsys.readouterr().out


def test_what_counts_as_worse(gate):
    stored = json.loads(gate.STORED.read_text())
    assert gate.faults(stored, stored, may_skip=False) == []
    old = {"steps": 100, "factorisations": 3, "distance": 1e-8}
    assert gate.faults({"steps": 105, "factorisations": 4}, old, may_skip=True) == []
    assert gate.faults({"steps": 106, "distance": float("nan"), "new": 1}, old, may_skip=False) == [
        "new has no stored figure",
        "steps rose from 100 to 106",
        "factorisations was not measured",
        "distance rose from 1e-08 to nan",
    ]
