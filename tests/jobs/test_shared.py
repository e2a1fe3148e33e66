"""One set of loadings for many fields, and a saved model on new years."""

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import naive
from samples import (
    GRID,
    INSTALLED_SOLVERS,
    assert_close,
    assert_same_start,
    climate,
    field,
    iris_file,
    record,
)
from sfgdpc_sparse import SFGDPC, decompose, load, reconstruct, transform
from sfgdpc_sparse._engine.model.objective import Objective

QUICK = {"radius": 1, "max_iter": 5}
STACK = np.stack([field((7, 8), seed=seed, land=seed == 1) + seed for seed in range(3)])


def test_an_independent_implementation():
    air = xr.load_dataset(iris_file("A1B_north_america.nc")).air_temperature.astype(float)
    years = (air - air.mean("time")).transpose(*GRID).values
    stack = np.stack(np.split(years[..., :45], 3, axis=2))
    for solver in INSTALLED_SOLVERS:
        model = SFGDPC(radius=1, solver=solver).fit(stack)
        assert (model.nmse_[0], model.n_iter_[0]) == (pytest.approx(0.410700231, rel=1e-6), 117)
        assert model.candidates_[0][0].factorisations <= 117  # one for all three fields
    assert_same_start("dense", model, stack)


def test_a_stack_of_one_is_the_plain_fit():
    stack, plain = (SFGDPC(2, 2, max_iter=9).fit(values) for values in (STACK[1:2], STACK[1]))
    assert_close(stack.scores_[:, 0], plain.scores_, 1e-12)
    assert_close(stack.field_nmse_[:, 0], plain.nmse_, 1e-12)


@pytest.mark.parametrize("spacing", [1, 2])
def test_a_stack_follows_the_equations_and_saves_whole(tmp_path, spacing):
    kept, weights = ~np.isnan(STACK[..., 0]), np.linspace(1, 2, 7)[:, None]
    model = SFGDPC(spacing=spacing, ridge=1e-4, **QUICK).fit(STACK, weights=weights)
    tables = [naive.slot_table(own, 1, spacing=(spacing, spacing)) for own in kept]
    table = np.vstack([own + kept[:number].sum() for number, own in enumerate(tables)])
    shares = np.broadcast_to(weights, kept.shape)
    _, fitted, mse, _ = naive.fit(table, STACK[kept], max_iter=5, weights=shares[kept], ridge=1e-4)
    assert_close(model.reconstruct()[kept], fitted, 1e-7)
    assert model.mse_[0] == pytest.approx(mse)
    first, own = STACK[0].reshape(56, 5), shares[0].ravel()
    left = own @ (first - fitted[:56]) ** 2
    assert model.field_nmse_[0, 0] == pytest.approx(
        left.sum() / (own @ (first - np.average(first, 0, own)) ** 2).sum()
    )
    model.save(tmp_path / "model.nc")
    loaded = load(tmp_path / "model.nc")
    for name in ("scores_", "nmse_", "field_nmse_", "rmse_", "mask_"):
        assert_close(1.0 * getattr(loaded, name), 1.0 * getattr(model, name))
    assert_close(loaded.transform(STACK), model.transform(STACK))
    assert_close(reconstruct(tmp_path / "model.nc"), model.reconstruct())
    assert_close(load(tmp_path / "model.nc", 1).reconstruct(), model.reconstruct()[1])


def test_decompose_shares_as_the_estimator_does():
    days = np.stack(np.split(record().values, 4, axis=2))
    model = SFGDPC(2, **QUICK).fit(days - days.mean(axis=0))
    result = decompose(
        record()[::-1], split="day", anomalies=True, shared=True, n_components=2, **QUICK
    )
    assert_close(result.scores[:, :, ::-1].transpose("component", ...), model.scores_)
    assert_close(result.nmse.T, model.field_nmse_)
    assert_close(result.overall_nmse[0], model.nmse_)
    assert_close(
        load(result).transform((days - days.mean(axis=0))[:, ::-1])[:, :, ::-1],
        model.transform(days - days.mean(axis=0)),
    )


OPTIONS = {"split": "day", "anomalies": True, "shared": True, "basis": "bspline", "n_basis": 6}
OPTIONS |= {"spacing": 2, "area_weights": True, "n_components": 2, "refit": True, **QUICK}
FLAGS = "--split day --anomalies --shared --basis bspline --n-basis 6 --spacing 2"
FLAGS += " --area-weights --n-components 2 --refit"


def test_lazily_and_on_workers(cluster, fit_files):
    eager, lazy = decompose(record(), **OPTIONS), decompose(record().chunk(time=24), **OPTIONS)
    results = [lazy.compute()]
    with Client(cluster):
        results.append(decompose(record().chunk(time=24), **OPTIONS).compute())
    record().to_netcdf("in.nc")
    result, err = fit_files("in.nc", *FLAGS.split(), "--workers", 1)
    assert result is not None, err
    for ours in (*results, result):
        for name in ("scores", "nmse", "overall_nmse", "loadings", "rmse"):
            assert_close(ours[name], eager[name], 1e-6)


def test_a_shared_fit_resumes(command, tmp_path, monkeypatch):
    record().to_netcdf(tmp_path / "in.nc")
    flags = "--split", "day", "--shared", "--radius", 1, "--max-iter", 5
    arguments, calls, solve = (
        ("fit", tmp_path / "in.nc", "--out", tmp_path / "out.nc", *flags),
        [],
        Objective.raw_scores,
    )

    def interrupted_once(*given):
        calls.append(None)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return solve(*given)

    monkeypatch.setattr(Objective, "raw_scores", interrupted_once)
    assert command(*arguments)[0] == 130
    code, out, _ = command(*arguments)
    assert (code, len(calls)) == (0, 6)
    expected = decompose(record(), split="day", shared=True, **QUICK)
    assert f"all fields, component 1: radius 1, NMSE {expected.overall_nmse[0, 0]:.6g}" in out


@pytest.mark.parametrize("basis", [[], ["--basis", "bspline", "--n-basis", 6]])
def test_a_saved_model_transforms_new_years(fit_files, command, basis):
    data = climate(xr.date_range("2001", periods=60, freq="MS"))
    data[:36].to_netcdf("old.nc")
    data[36:, ::-1].rename(lat="latitude").to_netcdf("new.nc")
    chosen = "--region", 20, 34, 2, 30, "--coarsen", 2, "--area-weights"
    model, _ = fit_files("old.nc", "--split", "year", "--anomalies", "--shared", *chosen, *basis)
    code, _, err = command("transform", "out.nc", "new.nc", "--out", "new-scores.nc")
    assert code == 0, err
    new, again = xr.load_dataset("new-scores.nc"), transform(model, data[:36])
    assert new.field.values.tolist() == [2004, 2005]
    assert_close(new.scores, transform(model, data[36:]).scores)
    assert_close(new.mean_curve, model.mean_curve)
    assert (again.nmse.sum() < model.nmse.sum() < 1.2 * again.nmse.sum()).item()
    left = (reconstruct(new) - data).sel(time="2005")
    assert new.rmse.sel(field=2005).item() == pytest.approx(float(np.sqrt((left**2).mean())))
    if not basis:
        anomalies = (
            data[48:].sel(lat=model.lat, lon=model.lon).transpose(..., "time").values
            - model.mean_curve.values
        )
        assert_close(new.scores[1], load(model, 0).transform(anomalies))


def test_what_cannot_work_is_refused_by_name():
    with pytest.raises(ValueError, match="needs a split"):
        decompose(climate(), shared=True)
    with pytest.raises(ValueError, match=r"shared needs a basis.*'fpca'"):
        decompose(climate(), split="year", shared=True, basis="fpca", n_basis=3)
    model = decompose(climate(), split="year", radius=0)
    with pytest.raises(ValueError, match="--shared"):
        transform(model, climate())
    with pytest.raises(ValueError, match="lacks the model's grid: it has no lat of 20"):
        transform(model, climate()[:, 1:], field=2001)
    with pytest.raises(ValueError, match="units differ"):
        transform(model, climate().assign_attrs(units="degC"), field=2001)
