"""The route for full rectangles, against dense algebra."""

import numpy as np
import pytest

from samples import assert_close, field, smooth_field
from sfgdpc_sparse import SFGDPC, ScoreSolver
from sfgdpc_sparse._base.threads import ThreadPool
from sfgdpc_sparse._engine.model.dense_reference import DenseDesign
from sfgdpc_sparse._engine.sites.lattice import Lattice
from sfgdpc_sparse._engine.sites.subgrids import SubgridGroup
from sfgdpc_sparse._engine.sites.windows import Neighbourhood
from sfgdpc_sparse._engine.solvers import capacitance
from sfgdpc_sparse._engine.solvers.capacitance import Cylinder, TorusAxes
from sfgdpc_sparse._engine.solvers.conjugate_gradients import conjugate_gradients
from sfgdpc_sparse._engine.solvers.matrix import ScoreMatrix
from sfgdpc_sparse._engine.solvers.route import Preconditioner


@pytest.fixture(autouse=True)
def on_small_grids_too(monkeypatch):
    monkeypatch.setattr(capacitance, "_FEWEST_SITES", 1)


def system(shape, radius, boundary, periodic, shift=0.0):
    lattice, q = Lattice(np.ones(shape, bool), boundary, periodic), (2 * radius + 1) ** 2
    loadings = np.random.default_rng([*shape, radius]).normal(size=(q, 6))
    loading_gram = loadings @ loadings.T
    dense = DenseDesign(SubgridGroup(lattice), (radius,), ThreadPool()).score_matrix(
        loading_gram, shift
    )
    return ScoreMatrix(Neighbourhood(lattice, radius), loading_gram, shift), dense.to_array()


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(
    ("shape", "radius", "boundary", "shift"),
    [
        ((16, 41), 1, "compact", 0),
        ((37, 30), 1, "clamp", 0.5),
        ((17, 35), 1, "self", 0),
        ((32, 44), 2, "compact", 0),
        ((24, 57), 3, "clamp", 0),
    ],
)
def test_one_step_is_the_dense_solve(shape, radius, boundary, shift, periodic):
    matrix, dense = system(shape, radius, boundary, periodic, shift)
    cylinder = Cylinder(TorusAxes(matrix.windows), matrix, ThreadPool())
    storage = np.empty((4, 200, 2 * TorusAxes(matrix.windows).down.at_lines.size))
    charges = None if periodic else capacitance.SideCapacitanceSolver(cylinder, storage).charges
    for rhs in np.random.default_rng(0).normal(size=(2, len(dense))):
        assert_close(cylinder.solve(rhs, charges), np.linalg.solve(dense, rhs), 1e-8)


@pytest.mark.parametrize(
    "options", [{}, {"periodic": True}, {"ridge": 1e-4, "boundary": "clamp"}, {"spacing": 2}]
)
def test_a_fit_is_the_direct_one(options):
    values = smooth_field((64, 74))
    ours, direct = (
        SFGDPC(radius=1, max_iter=15, tol=0, solver=name, **options).fit(values)
        for name in ("iterative", "banded")
    )
    assert ours.candidates_[0][0].route == "seams"
    assert ours.candidates_[0][0].cg_steps <= 2 * 15 * options.get("spacing", 1) ** 2
    assert ours.nmse_ == pytest.approx(direct.nmse_, rel=1e-8)
    assert_close(ours.transform(values), direct.transform(values), 1e-6)


def test_threads_change_no_bit(monkeypatch):
    monkeypatch.setattr(capacitance, "_EIGENVALUES_PER_THREAD", 1)
    values = smooth_field((40, 70))
    one, three = (
        SFGDPC(radius=1, max_iter=4, tol=0, solver="iterative", n_jobs=n).fit(values)
        for n in (1, 3)
    )
    assert one.candidates_[0][0].route == "seams"
    np.testing.assert_array_equal(one.scores_, three.scores_)


def test_the_next_route_takes_over_from_a_stall(monkeypatch):
    monkeypatch.setattr(capacitance, "_MOST_DIRECTIONS", 1)
    values = field((70, 64), 15)
    ours, direct = (
        SFGDPC(radius=1, max_iter=3, tol=0, solver=name).fit(values)
        for name in ("iterative", "banded")
    )
    assert ours.candidates_[0][0].route.endswith("fft")
    assert_close(ours.scores_, direct.scores_, 1e-7)


@pytest.mark.parametrize("noise", [0, 1e-6, 1e-4, 1e-2])
def test_an_inverse_that_rounding_spoils_does_not_pass_for_converged(noise):
    rng, values, energy_tol = np.random.default_rng(0), np.geomspace(1e-12, 1, 4000), 1e-13
    exact = rng.normal(size=len(values))
    rhs, found = values * exact, exact + 0.1 * (values < 1e-9)

    def precondition(residual):
        step = residual / values
        return step + noise * np.abs(step).max() * rng.normal(size=len(step))

    def multiply(vector, out):
        return np.multiply(values, vector, out=out)

    preconditioner = Preconditioner(precondition, 8, is_inverse=True)
    converged = conjugate_gradients(
        multiply, 1, preconditioner, rhs, found, residual_tol=0, energy_tol=energy_tol
    ).converged
    assert converged == (values @ (found - exact) ** 2 <= energy_tol * (rhs @ exact))
    assert converged or noise


@pytest.mark.parametrize("blind_to", ["constant", "edge"])
def test_a_singular_system_has_its_least_norm_solution(blind_to):
    rng = np.random.default_rng(0)
    data, loadings = rng.normal(size=(600, 12)), rng.normal(size=(9, 12))
    if blind_to == "constant":
        loadings -= loadings.mean(axis=0)
    else:  # a shift, whose torus is regular
        loadings[np.arange(9) != 7] = 0
    ours, dense = (
        ScoreSolver((20, 30), 1, solver=name, boundary="clamp").solve(data, loadings, np.zeros(12))
        for name in ("iterative", "dense")
    )
    assert_close(ours, dense)
