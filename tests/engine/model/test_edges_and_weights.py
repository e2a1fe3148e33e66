"""Boundary rules, the cylinder and site weights, against the equations and the dense reference."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import assume, example, given
from hypothesis import strategies as st

import naive
from samples import INSTALLED_SOLVERS, SOLVERS, SPARSE_SOLVERS, assert_close, field, grids, labelled
from sfgdpc_sparse import SFGDPC, ScoreSolver, decompose, load, reconstruct
from sfgdpc_sparse._engine.sites.lattice import BOUNDARIES, Lattice
from sfgdpc_sparse._engine.sites.windows import Neighbourhood
from sfgdpc_sparse._engine.solvers.banded import _band_pattern
from sfgdpc_sparse._engine.solvers.multifrontal import dissection_size
from sfgdpc_sparse.simulate import local_transfer

EDGES = st.fixed_dictionaries({"boundary": st.sampled_from(BOUNDARIES), "periodic": st.booleans()})
WEIGHTS = st.sampled_from(["none", "rows", "sites", "zeros"])
QUICK = {"radius": 1, "max_iter": 6}


def weights_on(kept, kind, rng):
    if kind == "none":
        return None
    weights = rng.uniform(0.1, 2, (len(kept), 1) if kind == "rows" else kept.shape) * np.ones(
        kept.shape
    )
    if kind == "zeros":
        weights[rng.random(kept.shape) < 0.2] = 0
    assume(weights[kept].any())
    return weights


@given(grids(), EDGES, WEIGHTS)
def test_score_update_matches_the_kronecker_pseudoinverse(grid, edges, kind):
    kept, radius, rng = grid
    weights, table = weights_on(kept, kind, rng), naive.slot_table(kept, radius, **edges)
    data, loadings = rng.normal(size=(len(table), 6)), rng.normal(size=(table.shape[1], 6))
    expected = naive.raw_scores(
        table, data, loadings, 1, None if weights is None else weights[kept]
    )
    for solver in ("dense", *INSTALLED_SOLVERS):
        backend = ScoreSolver(kept.shape, radius, ~kept, solver, weights=weights, **edges)
        assert_close(backend.solve(data, loadings, np.ones(6)), expected)


@given(grids(largest=7), EDGES, st.sampled_from(["rows", "sites"]))
@example((np.ones((2, 5), bool), 1, np.random.default_rng(0)), {"boundary": "clamp"}, "rows")
def test_whole_fit_follows_the_equations(grid, edges, kind):
    kept, radius, rng = grid
    values = np.where(kept[..., None], rng.normal(size=(*kept.shape, 4)), np.nan)
    weights = weights_on(kept, kind, rng)
    table, data, shares = naive.slot_table(kept, radius, **edges), values[kept], weights[kept]
    _, fitted, mse, _ = naive.fit(table, data, max_iter=3, weights=shares)
    spread = np.average((data - np.average(data, 0, shares)) ** 2, 0, shares).mean()
    for solver in ("dense", "auto"):
        model = SFGDPC(radius=radius, max_iter=3, solver=solver, **edges)
        model.fit(values, weights=weights)
        assert_close(model.reconstruct()[kept], fitted, 1e-7)
        assert [model.mse_[0], model.nmse_[0]] == pytest.approx([mse, mse / spread], rel=1e-7)


@pytest.mark.parametrize("solver", ["iterative", SPARSE_SOLVERS[1]])
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("shape", [(75, 70), (260, 23)])
def test_large_cylinders_agree_with_the_banded_solver(solver, boundary, shape):
    values, weights = field(shape, 8, land=True), np.cos(np.linspace(-1.5, 1.5, shape[0]))[:, None]
    ours, banded = (
        SFGDPC(radius=2, max_iter=6, solver=name, boundary=boundary, periodic=True).fit(
            values, weights=weights
        )
        for name in (solver, "banded")
    )
    assert_close(ours.scores_, banded.scores_, 1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_rolling_a_periodic_field_rolls_the_scores(solver, boundary):
    values, model = (
        field(land=True),
        SFGDPC(solver=solver, boundary=boundary, periodic=True, **QUICK),
    )
    scores, nmse = model.fit(values).scores_, model.nmse_
    assert_close(model.fit(np.roll(values, 8, axis=1)).scores_, np.roll(scores, 8, axis=2))
    assert model.nmse_ == pytest.approx(nmse, rel=1e-10)


def test_orderings_stay_efficient_on_the_cylinder():
    def on(shape, periodic):
        return Neighbourhood(Lattice(np.ones(shape, bool), periodic=periodic), 2)

    def bandwidth(shape):
        upper = _band_pattern(on(shape, True))
        return (upper.columns - np.repeat(np.arange(len(upper.order)), np.diff(upper.indptr))).max()

    assert bandwidth((18, 432)) <= 8 * 18 + 4
    assert bandwidth((432, 18)) <= 4 * 18 + 8
    assert (
        dissection_size(on((240, 480), True))[0] < 1.25 * dissection_size(on((240, 480), False))[0]
    )


def test_clamping_recovers_the_simulation_that_clamps():
    values = local_transfer(random_state=0)
    assert (
        SFGDPC(radius=2, boundary="clamp").fit(values).nmse_
        < 0.5 * SFGDPC(radius=2).fit(values).nmse_
    )


def test_a_weight_of_zero_takes_a_site_out_of_the_loss():
    values, weights = field(), np.ones((10, 12))
    spoiled, weights[4, 5] = values.copy(), 0
    spoiled[4, 5] += 100
    fits = [SFGDPC(**QUICK).fit(x, weights=weights, init=values[..., 0]) for x in (values, spoiled)]
    assert_close(*(fit.scores_ for fit in fits))


def test_weighted_leave_one_out():
    values, weights = field(), np.random.default_rng(0).uniform(0.2, 2, 120)
    model = SFGDPC(criterion="loo", **QUICK).fit(values, weights=weights)
    design = naive.design(naive.slot_table(~model.mask_, 1), model.scores_[0].ravel())
    data, root, errors = values.reshape(120, 5), np.sqrt(weights)[:, None], []
    for site in range(120):
        others = np.arange(120) != site
        coefficients = np.linalg.lstsq((root * design)[others], (root * data)[others])[0]
        errors.append(np.mean((data[site] - design[site] @ coefficients) ** 2))
    assert model.candidates_[0][0].criterion == pytest.approx(np.average(errors, weights=weights))


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        (-np.ones((10, 12)), "negative"),
        (np.zeros((10, 12)), "zero at every site"),
        (np.full((10, 12), np.nan), "missing or infinite at 120"),
        (np.ones((12, 10)), "grid's shape"),
    ],
)
def test_bad_weights_are_named(weights, cause):
    with pytest.raises(ValueError, match=cause):
        SFGDPC().fit(field(), weights=weights)


def globe():
    return labelled(field(land=True)).assign_coords(
        lat=np.linspace(-90, 90, 10), lon=30.0 * np.arange(12)
    )


def test_area_weights_are_the_areas_of_the_rows_poles_included():
    edges = np.deg2rad(np.clip(np.arange(-100, 101, 20), -90, 90))
    areas = np.diff(np.sin(edges))[:, None]
    result = decompose(globe()[::-1].T, area_weights=True, **QUICK)
    assert_close(result.scores[:, ::-1], SFGDPC(**QUICK).fit(globe().values, weights=areas).scores_)


def test_options_pass_through_the_command_and_the_file(command, tmp_path):
    weights = globe()[..., 0].drop_vars("time") ** 2
    globe()[::-1].to_netcdf(tmp_path / "in.nc")
    weights.T.to_netcdf(tmp_path / "weights.nc")
    flags = (
        "--boundary clamp --periodic --accelerate --n-starts 2 --random-state 3 --n-components 0.9"
    )
    files = tmp_path / "in.nc", "--out", tmp_path / "out.nc", "--weights", tmp_path / "weights.nc"
    assert command("fit", *files, "--radius", 1, "--max-iter", 6, *flags.split())[0] == 0
    options = {
        "boundary": "clamp",
        "periodic": True,
        "accelerate": True,
        "n_starts": 2,
        "random_state": 3,
    }
    model = SFGDPC(0.9, **options, **QUICK).fit(globe().values, weights=weights.values)
    model.save(tmp_path / "model.nc")
    for path, rows in (("out.nc", slice(None, None, -1)), ("model.nc", slice(None))):
        loaded = load(tmp_path / path)
        assert loaded.get_params() == model.get_params()
        assert_close(reconstruct(tmp_path / path)[rows], model.reconstruct())
        assert_close(
            loaded.transform(globe().values[rows])[:, rows], model.transform(globe().values)
        )
    lazy = decompose(globe().chunk(lat=3), weights=weights, n_components=0.9, **options, **QUICK)
    xr.testing.assert_allclose(reconstruct(lazy), reconstruct(tmp_path / "out.nc")[::-1])


@pytest.mark.parametrize(
    ("longitudes", "cause"),
    [(np.arange(12.0), "whole circle"), (np.linspace(0, 360, 12), "repeated column")],
)
def test_periodic_needs_the_circle_once(longitudes, cause):
    with pytest.raises(ValueError, match=cause):
        decompose(globe().assign_coords(lon=longitudes), periodic=True, **QUICK)
