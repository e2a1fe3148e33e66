"""transform, inverse_transform, saving, loading and reconstructing."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import naive
from samples import ROOT, SOLVERS, assert_close, field, labelled, record
from sfgdpc_sparse import SFGDPC, decompose, load, reconstruct

FITTED = (
    "scores_",
    "intercepts_",
    "radii_",
    "n_iter_",
    "converged_",
    "mse_",
    "nmse_",
    "rmse_",
    "mask_",
)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("shape", [(6, 9), (2, 3)])
def test_transform_is_least_squares_component_by_component(solver, shape):
    model = SFGDPC(2, radius=1, max_iter=5, solver=solver).fit(field())
    new = field(shape, seed=1)
    new[0, 1] = np.nan
    kept = ~np.isnan(new[..., 0])
    scores, table, residual = model.transform(new), naive.slot_table(kept, 1), new[kept]
    for ours, loadings, intercept in zip(scores, model.loadings_, model.intercepts_, strict=True):
        expected = naive.raw_scores(table, residual, loadings, intercept)
        assert_close(ours[kept], expected)
        residual = residual - expected[table] @ loadings - intercept
    assert_close((new - model.inverse_transform(scores))[kept], residual)


def test_transform_uses_the_loss_that_was_fitted():
    values = field() * [1, 1e3, 1e-3, 5, 1]
    spreads = values.std(axis=(0, 1), ddof=1)
    model = SFGDPC(radius=1, max_iter=5, standardize=True).fit(values)
    by_hand = SFGDPC(radius=1, max_iter=5).fit(values / spreads)
    assert_close(abs(model.transform(values)), abs(by_hand.transform(values / spreads)))
    with pytest.raises(ValueError, match="4 coefficients, but the model has 5"):
        model.transform(values[..., :4])
    with pytest.raises(ValueError, match="p at most 1"):
        model.inverse_transform(np.ones((2, 10, 12)))


def test_save_and_load_lose_nothing(tmp_path):
    values = field(land=True)
    model = SFGDPC(3, np.int64(2), criterion="AIC", max_iter=9, standardize=True).fit(values)
    params = model.get_params()
    model.set_params(max_radius=0).save(tmp_path / "model.nc")
    loaded = load(tmp_path / "model.nc")
    assert loaded.get_params() == params
    assert loaded.candidates_ == model.candidates_
    for name in FITTED:
        np.testing.assert_array_equal(getattr(loaded, name), getattr(model, name))
    np.testing.assert_array_equal(loaded.reconstruct(), model.reconstruct())
    np.testing.assert_array_equal(loaded.transform(values), model.transform(values))
    with netCDF4.Dataset(tmp_path / "model.nc") as file:
        assert not file.groups
        assert file["scores"].filters()["zlib"]


def test_a_loaded_model_lines_up_with_the_file_that_was_fitted():
    values = field(land=True)
    ascending = SFGDPC(radius=1, max_iter=5).fit(values)
    model = load(decompose(labelled(values)[::-1], radius=1, max_iter=5))
    assert_close(model.reconstruct(), ascending.reconstruct()[::-1])
    assert_close(model.transform(values[::-1]), ascending.transform(values)[:, ::-1])


@pytest.mark.parametrize("basis", ["none", "bspline", "fpca"])
def test_the_commands_agree_with_the_functions(command, tmp_path, basis):
    data, paths = record().transpose("time", ...), [tmp_path / f"{n}.nc" for n in range(4)]
    data.to_netcdf(paths[0])
    options = "--split", "day", "--anomalies", "--basis", basis, "--radius", 1, "--max-iter", 4
    assert command("fit", paths[0], "--out", paths[1], *options)[0] == 0
    assert command("reconstruct", paths[1], "--out", paths[2])[0] == 0
    result = decompose(data, basis=basis, split="day", anomalies=True, radius=1, max_iter=4)
    xr.testing.assert_identical(xr.load_dataset(paths[1]), result)
    xr.testing.assert_identical(xr.load_dataarray(paths[2]), reconstruct(result))
    load(paths[1], field="2001-02-27").save(paths[3])
    xr.testing.assert_identical(reconstruct(paths[3]), reconstruct(result)[24:48])
    with pytest.raises(ValueError, match="holds 4 fields"):
        load(paths[1])


def test_other_files_and_newer_versions_are_refused(command, tmp_path):
    result = decompose(labelled(field()), radius=0)
    result.assign_attrs(format_version=99).to_netcdf(tmp_path / "new.nc")
    code, _, err = command("reconstruct", tmp_path / "new.nc", "--out", tmp_path / "out.nc")
    assert code == 2
    assert "format version 99, which is newer" in err
    with pytest.raises(ValueError, match="not an sfgdpc result"):
        load(labelled(field()).to_dataset())
    with pytest.raises(ValueError, match="lacks loadings"):
        load(result.drop_vars("loadings"))


def test_a_file_of_format_2_opens_whole():
    # Two days of `record`, shared and refitted, with a spacing and a ridge. Never regenerate it.
    path = ROOT / "tests" / "released" / "format-2.nc"
    model, curves = load(path), reconstruct(path)
    assert (model.spacing_, model.ridge, model.refit) == ((2, 1), 1e-4, True)
    assert model.scores_.shape == (2, 2, 7, 8)
    assert model.nmse_ == pytest.approx([0.2560920212840005, 0.05288500132229025])
    assert model.amplification_ == pytest.approx([1.2308177481228277, 1.453093867799803])
    assert curves.values[1, 2, [0, 30]] == pytest.approx(
        [280.7099829090946, 282.7145480629362], rel=1e-12
    )
    assert np.sqrt(np.square(curves - record(2)).mean()) == pytest.approx(model.rmse_[-1])


def test_a_file_of_format_1_opens_whole():
    # Two days of `record`, north first, as anomalies in six B-splines. Never regenerate it.
    path = ROOT / "tests" / "released" / "format-1.nc"
    model, curves = load(path, field=1), reconstruct(path)
    assert (model.radii_.tolist(), model.n_iter_.tolist()) == ([1, 1], [4, 4])
    assert model.nmse_ == pytest.approx([0.07097336493188255, 0.025138215625034863])
    assert curves.shape == (7, 8, 48)
    assert curves.values[1, 2, [0, 30]] == pytest.approx(
        [278.6016292257639, 277.79219044223964], rel=1e-12
    )
