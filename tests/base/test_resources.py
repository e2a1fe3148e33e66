"""Solver choice, memory and the host's thread settings."""

import tracemalloc

import numpy as np
import pytest
from threadpoolctl import threadpool_info

from samples import SOLVERS, field
from sfgdpc_sparse import SFGDPC, Points, ScoreSolver
from sfgdpc_sparse._base import memory
from sfgdpc_sparse._engine.model.objective import Objective
from sfgdpc_sparse._engine.sites.lattice import Lattice
from sfgdpc_sparse._engine.sites.points import PlacedSites
from sfgdpc_sparse._engine.sites.windows import Neighbourhood
from sfgdpc_sparse._engine.solvers import scikit_sparse
from sfgdpc_sparse._engine.solvers.choice import direct_solvers


def cheapest_direct(shape, radius):
    return next(iter(direct_solvers(Neighbourhood(Lattice(np.ones(shape, bool)), radius))))


@pytest.mark.cholmod
def test_the_cost_model_knows_shapes_and_the_reference_blas(monkeypatch):
    monkeypatch.setattr(scikit_sparse, "cholmod_blas", lambda: "OpenBLAS")
    assert cheapest_direct((18, 432), 3) == cheapest_direct((40, 40), 1) == "banded"
    assert cheapest_direct((300, 300), 2) == "cholmod"
    monkeypatch.setattr(scikit_sparse, "cholmod_blas", lambda: "reference")
    assert cheapest_direct((300, 300), 2) == "banded"


def test_missing_cholmod_gives_the_install_command(monkeypatch):
    monkeypatch.setattr(scikit_sparse, "import_cholmod", lambda: None)
    with pytest.raises(ImportError, match=r"pip install .*scikit-sparse"):
        ScoreSolver((5, 5), 1, solver="cholmod")
    assert cheapest_direct((300, 300), 2) == "banded"


def test_a_job_too_large_is_refused_before_any_update(monkeypatch):
    values = field((100, 100), 2)
    monkeypatch.setattr(memory, "available_bytes", lambda: 2e8)
    monkeypatch.setattr(Objective, "raw_scores", None)
    with pytest.raises(MemoryError, match=r"'dense' needs about 8\d\d\.\d MB.*Use solver="):
        SFGDPC(solver="dense").fit(values)
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e6)
    with pytest.raises(MemoryError, match="smaller radius"):
        SFGDPC().fit(values)


@pytest.mark.cholmod
def test_a_dense_factor_is_reckoned_as_two_squares():
    table = np.random.default_rng(0).integers(1500, size=(1500, 30))
    table[:, 0] = np.arange(1500)
    assert ScoreSolver(table, solver="cholmod")._plan.memory > 2 * 8 * 1490**2 + 30 * 0.4 * 1500**2


def test_a_wide_window_is_refused_before_its_sites_are_found(monkeypatch):
    rng = np.random.default_rng(0)
    points = Points(*rng.uniform(size=(2, 20_000)))
    table = np.column_stack([np.arange(50_000), rng.integers(50_000, size=(50_000, 100))])
    monkeypatch.setattr(memory, "available_bytes", lambda: 6e9)
    monkeypatch.setattr(PlacedSites, "table", None)
    with pytest.raises(MemoryError, match="radius 30 on 20000 points needs"):
        SFGDPC(radius=30).fit(rng.normal(size=(20_000, 2)), sites=points)
    with pytest.raises(MemoryError, match="a table of 101 neighbours needs"):
        ScoreSolver(table)


def test_memory_is_linear_with_a_small_constant():
    values, model = field((4, 30_000), 2), SFGDPC(radius=1, max_iter=2, solver="banded")
    model.fit(values[:, :50])
    tracemalloc.start()
    model.fit(values)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 120_000 * 8 * 9**2  # less than one N×q² array, everything included


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_hosts_thread_settings_survive(solver):
    scikit_sparse.cholmod_installed()

    def counts():
        return {entry["filepath"]: entry["num_threads"] for entry in threadpool_info()}

    before = counts()
    SFGDPC(max_radius=2, max_iter=2, solver=solver).fit(field())
    assert counts() == before


def test_a_workers_share_of_memory_counts_what_it_already_holds(monkeypatch):
    monkeypatch.setenv(memory.SHARE_VARIABLE, str(10**6))
    assert memory.available_bytes() == 0
