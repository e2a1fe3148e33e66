"""The routes of the iterative solver, and how it moves between them."""

import numpy as np
import pytest
from hypothesis import given

import naive
from samples import a1b, assert_close, field, grids, smooth_field
from sfgdpc_kernels.bfloat import BFLOAT
from sfgdpc_sparse import SFGDPC, ScoreSolver
from sfgdpc_sparse._base import memory
from sfgdpc_sparse._base.threads import ThreadPool
from sfgdpc_sparse._engine.model.blocks import Block, LocalBlocks
from sfgdpc_sparse._engine.model.dense_reference import DenseDesign
from sfgdpc_sparse._engine.model.objective import Objective
from sfgdpc_sparse._engine.model.scores import Scores
from sfgdpc_sparse._engine.sites.lattice import Lattice
from sfgdpc_sparse._engine.sites.subgrids import SubgridGroup, Subgrids
from sfgdpc_sparse._engine.sites.windows import Neighbourhood
from sfgdpc_sparse._engine.solvers import capacitance, fft, iterative, kept_factor, multifrontal
from sfgdpc_sparse._engine.solvers.banded import BandedFactor
from sfgdpc_sparse._engine.solvers.choice import SolverPlan
from sfgdpc_sparse._engine.solvers.fft import GreenDecay, wider_widths
from sfgdpc_sparse._engine.solvers.matrix import ScoreMatrix
from sfgdpc_sparse._engine.solvers.multifrontal import FrontalFactor, GridTree
from sfgdpc_sparse._engine.solvers.record import SolveOptions, SolveRecord
from sfgdpc_sparse._engine.solvers.route import FactorOptions, Preconditioner


@pytest.fixture(autouse=True)
def without_capacitance(monkeypatch):
    """That route has tests of its own, and would take every full grid from the others."""
    monkeypatch.setattr(capacitance, "_FEWEST_SITES", np.inf)


def assembled(kept, radius, rng):
    neighbourhood = Neighbourhood(Lattice(kept), radius)
    loadings = rng.normal(size=(neighbourhood.n_slots, neighbourhood.n_slots + 2))
    loading_gram, dense = (
        loadings @ loadings.T,
        DenseDesign(SubgridGroup(Lattice(kept)), (radius,), ThreadPool()),
    )
    return (
        neighbourhood,
        ScoreMatrix(neighbourhood, loading_gram),
        dense.score_matrix(loading_gram, 0).to_array(),
    )


@given(grids(largest=48))
def test_matrix_free_product_is_the_dense_one(grid):
    _, stencils, matrix = assembled(*grid)
    vector = grid[2].normal(size=len(matrix))
    product = stencils.multiply(vector, ThreadPool(), np.empty_like(vector))
    assert_close(product, matrix @ vector, 1e-13)


@pytest.mark.parametrize("share", [1, 0.4])
@given(grids(largest=40))
def test_frontal_factor_solves_any_principal_submatrix(share, grid):
    neighbourhood, stencils, matrix = assembled(*grid)
    chosen, rhs = grid[2].random(len(matrix)) < share, grid[2].normal(size=len(matrix))
    chosen[0] = True
    factor = FrontalFactor(GridTree(neighbourhood, chosen), ThreadPool(), np.float64)
    assert factor.factorise(stencils)
    expected = np.linalg.solve(matrix[np.ix_(chosen, chosen)], rhs[chosen])
    assert_close(factor.solve(rhs)[chosen], expected, 1e-10)


@pytest.mark.parametrize(("precision", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-3)])
@given(grids(largest=40))
def test_a_band_solves_again_and_again_in_either_precision(precision, tolerance, grid):
    neighbourhood, stencils, matrix = assembled(*grid)
    factor = BandedFactor(neighbourhood, precision)
    assert not factor.factorise(stencils.shifted(-2 * stencils.norm))
    assert factor.factorise(stencils)
    factor.solve(np.full(len(matrix), np.nan))
    for rhs in grid[2].normal(size=(2, len(matrix))):
        assert_close(factor.solve(rhs), np.linalg.solve(matrix, rhs), tolerance)


@pytest.mark.parametrize("land", [0, 0.2])
def test_a_factor_in_16_bits_is_the_single_one_rounded(land):
    rng = np.random.default_rng(0)
    kept = rng.random((45, 47)) >= land  # open sea has copies of a front, which BLAS solves
    neighbourhood, stencils, _ = assembled(kept, 1, rng)
    tree = GridTree(neighbourhood)
    single, half = (FrontalFactor(tree, ThreadPool(), kind) for kind in (np.float32, BFLOAT))
    assert single.factorise(stencils, np.float32) and half.factorise(stencils, np.float32)
    widened = (half._values.astype(np.uint32) << 16).view(np.float32)
    np.testing.assert_allclose(widened, single._values, rtol=2.0**-8)
    single._values[:] = widened
    rhs = rng.normal(size=kept.sum())
    assert_close(half.solve(rhs), single.solve(rhs), 1e-4)


def test_a_small_fit_builds_no_tree(monkeypatch):
    """A tree's kernels would take seconds of a first fit to compile."""
    monkeypatch.setattr(multifrontal, "GridTree", None)
    record = SFGDPC(radius=3, max_iter=3).fit(field((41, 39), 15)).candidates_[0][0]
    assert record.route == "kept-factor"


def test_in_tight_memory_the_solver_takes_the_factor_that_the_plan_counted(monkeypatch):
    subgrids = Subgrids(Lattice(np.ones((60, 60), bool)))
    windows = subgrids.groups[0].windows((1,))

    def plan_and_factors(available):
        monkeypatch.setattr(memory, "available_bytes", lambda: available)
        plan = SolverPlan.choose(subgrids, 1, 0.0, "iterative")
        return plan, plan.build(windows, 1, ThreadPool())._factors

    ample, _ = plan_and_factors(1e10)
    band_bytes = BandedFactor.cost(windows, np.float32).memory
    other_bytes = ample.memory - band_bytes
    for spare, kind in ((100, BandedFactor), (-100, FrontalFactor)):
        plan, factors = plan_and_factors(ample.memory + spare)
        assert isinstance(factors.build(ThreadPool(), np.float32), kind)
        assert plan.memory == pytest.approx(other_bytes + factors.cost.memory)
        assert factors.budget == pytest.approx(band_bytes + spare)


def test_a_grid_too_small_for_the_fft_gets_a_factor_whatever_its_budget():
    neighbourhood, stencils, matrix = assembled(
        np.ones((20, 22), bool), 1, np.random.default_rng(0)
    )
    solver = iterative.IterativeSolver(neighbourhood, 1, ThreadPool(), factor_budget=0)
    rhs = np.ones((1, 440))
    solution = solver.solve(stencils, rhs, SolveOptions(), SolveRecord())
    assert_close(matrix @ solution[0], rhs[0], 1e-9)


def test_a_box_is_cut_where_there_is_land(monkeypatch):
    kept, rng = np.ones((40, 46), bool), np.random.default_rng(0)
    kept[4:, 17:20] = False
    halved = FrontalFactor.cost(GridTree(Neighbourhood(Lattice(kept), 1)), np.float64)
    monkeypatch.setattr(multifrontal, "_FEWEST_SITES_TO_CUT_THROUGH_LAND", 200)
    neighbourhood, stencils, matrix = assembled(kept, 1, rng)
    factor = FrontalFactor(tree := GridTree(neighbourhood), ThreadPool(), np.float64)
    assert FrontalFactor.cost(tree, np.float64).memory < halved.memory
    assert factor.factorise(stencils)
    assert_close(matrix @ factor.solve(rhs := rng.normal(size=len(matrix))), rhs, 1e-10)


def test_equal_boxes_share_one_front():
    tree = GridTree(Neighbourhood(Lattice(np.ones((256, 256), bool)), 1))
    assert sum(front.n_copies for front in tree.fronts) > 20 * len(tree.fronts)


def compare(values, updates=12, radius=2):
    ours, direct = (
        SFGDPC(radius=radius, max_iter=updates, tol=0, solver=solver).fit(values)
        for solver in ("iterative", "banded")
    )
    assert_close(ours.scores_, direct.scores_, 1e-7)
    assert ours.nmse_ == pytest.approx(direct.nmse_, rel=1e-8)
    return ours.candidates_[0][0]


@pytest.mark.parametrize("land", [False, True])
def test_a_simulated_field_needs_no_factor(land):
    record = compare(field((101, 107), 15, land=land), radius=1)
    assert (record.route, record.factorisations) == ("fft", 0)
    assert 0 < record.residual <= iterative.TOLERANCE


def hard_field():
    return np.kron(a1b().values, np.ones((2, 2, 1))) + 1e-3 * field((74, 98), 15)


def test_an_ill_conditioned_field_moves_to_a_kept_factor():
    record = compare(hard_field(), updates=40)
    assert record.route == "fft+kept-factor"
    assert 0 < record.factorisations < 20


def test_a_whole_fit_by_the_shortcuts_of_large_grids_is_the_direct_one(monkeypatch):
    monkeypatch.setattr(multifrontal, "_FEWEST_SITES_TO_CUT_THROUGH_LAND", 1000)
    values = smooth_field((100, 120), land=True)
    exact = SFGDPC(radius=1, tol=1e-3, solver="iterative").fit(values)
    for module in (iterative, fft):
        monkeypatch.setattr(module, "LARGE_SYSTEM_SITES", 1)
    ours, direct = (
        SFGDPC(radius=1, tol=1e-3, solver=name).fit(values) for name in ("iterative", "banded")
    )
    assert ours.candidates_[0][0].cg_steps < exact.candidates_[0][0].cg_steps
    assert ours.converged_[0]
    assert ours.n_iter_[0] == direct.n_iter_[0] > 10
    assert ours.nmse_ == pytest.approx(direct.nmse_, rel=1e-6)
    assert_close(ours.reconstruct(), direct.reconstruct(), 1e-4)


def test_without_room_for_a_factor_the_fft_goes_on(monkeypatch):
    monkeypatch.setattr(FactorOptions, "fits", False)
    assert compare(hard_field()).route == "fft"


def test_a_stalled_solve_goes_to_a_direct_one(monkeypatch):
    monkeypatch.setattr(fft.SpectralPreconditioner, "solve", lambda _, vector: 0 * vector)
    monkeypatch.setattr(kept_factor, "_FULL", kept_factor._FULL._replace(step_limit=0))
    monkeypatch.setattr(kept_factor, "_CHEAPER", ())
    assert compare(field((150, 150), 15), updates=2, radius=1).route == "frontal"


def test_a_small_step_into_a_singular_system_is_noticed():
    rng = np.random.default_rng(0)
    data, loadings = rng.normal(size=(4900, 12)), rng.normal(size=(9, 12))
    loadings -= loadings.mean(axis=0)  # blind to a constant
    ours, direct = (ScoreSolver((70, 70), 1, solver=name) for name in ("iterative", "banded"))
    for offset in (0.021, 0.02, 0, 0.02):
        arguments = data, loadings + offset, np.zeros(12)
        assert_close(ours.solve(*arguments), direct.solve(*arguments))


def test_auto_iterates_on_large_grids_only():
    assert ScoreSolver((8, 8), 1).solver == ScoreSolver((500, 500), 0).solver == "banded"
    assert ScoreSolver((300, 300), 2).solver == "iterative"


def test_a_new_route_needs_only_its_own_class(monkeypatch):
    class Jacobi:
        name = "jacobi"

        def __init__(self, *_):
            self.diagonal = None

        def preconditioners(self, matrix, related, record):
            self.diagonal = matrix.to_csr().diagonal()
            yield Preconditioner(self.solve, step_limit=10_000)

        def solve(self, vector):
            return vector / self.diagonal

        def observe(self, steps, converged):
            assert converged

    monkeypatch.setattr(iterative, "ROUTES", (Jacobi, *iterative.ROUTES))
    assert compare(field(m=15), updates=3, radius=1).route == "jacobi"


def long_reach(damping):
    """Differences along both axes, whose Green's function reaches about 1 / `damping` cells."""
    loadings = np.zeros((9, 3))
    loadings[[0, 5], 0] = loadings[[0, 7], 1] = 1, -1
    loadings[0, 2] = damping
    return loadings @ loadings.T


@pytest.mark.parametrize("energy_tol", [1e-8, 1e-12])
def test_a_solve_that_ends_early_is_as_accurate_as_was_asked(energy_tol):
    neighbourhood = Neighbourhood(Lattice(np.ones((230, 240), bool)), 1)
    matrix, truth = (
        ScoreMatrix(neighbourhood, long_reach(0.05)),
        smooth_field((230, 240))[..., 0].ravel(),
    )
    rhs, records = matrix.to_csr() @ truth, [SolveRecord(), SolveRecord()]
    for options, record in zip(
        (SolveOptions(), SolveOptions(energy_tol=energy_tol)), records, strict=True
    ):
        solver = iterative.IterativeSolver(neighbourhood, 1, ThreadPool(), 1e9)
        error = solver.solve(matrix, rhs[None], options, record)[0] - truth
        assert error @ (matrix.to_csr() @ error) <= energy_tol * truth @ rhs
    assert records[1].cg_steps < records[0].cg_steps


@pytest.mark.parametrize(("damping", "n_tried"), [(0.5, 1), (0.01, 2), (1e-4, 3)])
def test_a_lower_precision_is_kept_only_if_it_serves(damping, n_tried, monkeypatch):
    monkeypatch.setattr(iterative, "ROUTES", (kept_factor.KeptFactorRoute,))
    factorise, used = FrontalFactor.factorise, []

    def noted(self, matrix, working=np.float64):
        used.append((np.dtype(working).itemsize, self._values.itemsize))
        return factorise(self, matrix, working)

    monkeypatch.setattr(FrontalFactor, "factorise", noted)
    neighbourhood = Neighbourhood(Lattice(np.ones((230, 240), bool), "self"), 1)
    loadings = np.zeros((9, 2))
    loadings[[0, 5], 0], loadings[0, 1] = (1, -1), damping  # each row has its own soft mode
    matrix = ScoreMatrix(neighbourhood, loadings @ loadings.T)
    rhs = np.random.default_rng(0).normal(size=(1, 230 * 240))
    solver = iterative.IterativeSolver(neighbourhood, 1, ThreadPool(), 1e9)
    solution = solver.solve(matrix, rhs, SolveOptions(), SolveRecord())
    assert used == [(4, 2), (4, 4), (8, 4)][:n_tried]
    assert_close(matrix.to_csr() @ solution[0], rhs[0], 1e-6)


def test_a_wider_boundary_layer_saves_steps(monkeypatch):
    monkeypatch.setattr(FactorOptions, "fits", False)
    neighbourhood, steps = Neighbourhood(Lattice(np.ones((300, 300), bool)), 1), []
    solver = iterative.IterativeSolver(neighbourhood, 1, ThreadPool(), 1e9)
    for rhs in np.random.default_rng(0).normal(size=(5, 1, 90_000)):
        solver.solve(
            ScoreMatrix(neighbourhood, long_reach(0.1)),
            rhs,
            SolveOptions(True),
            record := SolveRecord(),
        )
        steps.append(record.cg_steps)
    assert steps[-1] < 0.5 * steps[0] - 1


@pytest.mark.parametrize("usual_steps", [0, 1])
def test_a_solve_that_drags_on_widens_its_boundary_layer(usual_steps, monkeypatch):
    neighbourhood = Neighbourhood(Lattice(np.ones((400, 400), bool)), 1)
    matrix, rhs = ScoreMatrix(neighbourhood, long_reach(0.03)), np.ones((1, 160_000))
    monkeypatch.setattr(fft, "_STEPS_BETWEEN_REVIEWS", 3)
    solver = iterative.IterativeSolver(neighbourhood, 1, ThreadPool(), 1e9)
    solver._routes[1]._usual_steps = usual_steps
    solution = solver.solve(matrix, rhs, SolveOptions(), record := SolveRecord())
    assert record.routes == ["fft"]
    assert min(solver._routes[1]._spectral.layer.widths) > 2
    assert_close(matrix.to_csr() @ solution[0], rhs[0], 1e-9)


def test_the_layer_widens_along_the_axis_that_the_greens_function_reaches():
    loadings = np.zeros((9, 2))
    loadings[[0, 5], 0], loadings[0, 1] = (1, -1), 0.05  # a difference along the rows, and a little
    matrix = ScoreMatrix(
        Neighbourhood(Lattice(np.ones((300, 300), bool)), 1), loadings @ loadings.T
    )
    decay = GreenDecay(matrix)
    assert decay.leak(1, 20) == pytest.approx(300 * np.exp(-2 * 0.05 * 20), rel=0.01)
    assert list(wider_widths((2, 2), decay))[-1] == (2, 64)


@pytest.mark.parametrize("ridge", [0, 1e-12])
def test_an_ill_conditioned_design_is_solved_as_by_householder(ridge):
    rows, cols = np.mgrid[0:1:110j, 0:1:100j]
    rng, lattice = np.random.default_rng(0), Lattice(np.ones((110, 100), bool), "clamp")
    data, table = rng.normal(size=(11_000, 3)), naive.slot_table(lattice.kept, 1, "clamp")
    blocks = LocalBlocks(Block(Subgrids(lattice), data))
    plan = SolverPlan.choose(blocks.block.subgrids, 1, ridge, "banded")
    objective = Objective(blocks, np.sum(data**2), (plan,), ThreadPool())
    for noise in (1e-7, 2e-7, 1):
        scores = (np.sin(3 * rows) + cols**2).ravel() + noise * rng.normal(size=11_000)
        fit = objective.fit_loadings(Scores.of(blocks, blocks.map(lambda _, given: given, scores)))
        design = np.vstack(
            [naive.design(table, scores), np.sqrt(ridge * scores @ scores) * np.eye(9, 10)]
        )
        expected = np.linalg.lstsq(design, np.pad(data, ((0, 9), (0, 0))))[0]
        assert_close(design @ fit.coefficients, design @ expected, 1e-6)
        squares = np.square(design @ expected - np.pad(data, ((0, 9), (0, 0)))).sum()
        assert fit.loss == pytest.approx(squares / data.size, rel=1e-10)
        if not ridge:
            assert len(objective._whitener) == (10 if noise < 1 else 0)


def test_records_add_their_work_and_keep_their_worst_residual():
    total = SolveRecord.total(
        [SolveRecord(["fft"], 1e-9, 5, 1, 80), SolveRecord(["banded", "fft"], 1e-12, 7, 2, 30)]
    )
    assert total == SolveRecord(["fft", "banded"], 1e-9, 12, 3, 80)


def test_the_spectral_preconditioner_is_exact_in_the_boundary_layer():
    neighbourhood, stencils, matrix = assembled(
        np.ones((20, 22), bool), 1, np.random.default_rng(0)
    )
    layer = fft.narrowest_layer(neighbourhood)
    rhs = np.random.default_rng(1).normal(size=440)
    spectral = fft.SpectralPreconditioner(neighbourhood, layer, ThreadPool())
    assert spectral.prepare(stencils)
    assert_close((matrix @ spectral.solve(rhs))[layer.sites], rhs[layer.sites], 1e-5)
