"""A field that is picked, loaded or saved again keeps its own dates and errors."""

import warnings

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

from samples import assert_close, climate, field
from sfgdpc_sparse import SFGDPC, DataWarning, decompose, load, plot, reconstruct, transform

QUICK = {"radius": 1, "max_iter": 4}
DATA = climate(xr.date_range("2003", "2005-12-31", freq="5D"), 73)
MEMBERS = xr.concat([climate()[:6] * n for n in (1, 2, 3)], "member")
PICKS = {
    "sel": (lambda result: result.sel(field=result.field[1].item()), [1]),
    "drop": (lambda result: result.isel(field=2, drop=True), [2]),
    "list": (lambda result: result.isel(field=[2, 0]), [2, 0]),
    "slice": (lambda result: result.isel(field=slice(1, None)).transpose(), [1, 2]),
    "saved": (lambda result: load(result, 1).to_dataset(), [1]),
}


@pytest.fixture(
    scope="module",
    params=[
        (DATA, {"split": "year", "basis": "bspline", "n_basis": 6, "anomalies": True}),
        (climate(), {"split": "year", "shared": True, "area_weights": True, "n_components": 2}),
        (MEMBERS, {"split": "member", "shared": True, "coarsen": 2}),
    ],
)
def fitted(request):
    """The data, the options, the result and its curves."""
    data, options = request.param
    result = decompose(data, **options, **QUICK)
    return data, options, result, reconstruct(result)


@pytest.mark.parametrize("pick", PICKS)
def test_a_picked_field_is_a_result(tmp_path, fitted, pick):
    data, options, result, whole = fitted
    choose, numbers = PICKS[pick]
    first = numbers[0]
    if options["split"] == "year":
        expected = xr.concat(
            [whole.sel(time=str(2003 - 2 * (data is not DATA) + n)) for n in numbers], "time"
        )
    else:
        expected = whole.isel(member=numbers)
    choose(result).to_netcdf(tmp_path / "picked.nc")
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        theirs, same = (
            transform(result, data, field=first),
            plot.maps(result, data, time=1, field=first),
        )
    for picked, observed in ((choose(result), data), (tmp_path / "picked.nc", data.values)):
        xr.testing.assert_allclose(reconstruct(picked), expected)
        model = load(picked, result.field[first].item())
        for name in ("scores", "nmse", "rmse"):
            np.testing.assert_array_equal(getattr(model, f"{name}_"), result[name][first])
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            ours = transform(picked, data, field=model.to_dataset().field.item())
        assert_close(ours.scores, theirs.scores)
        for one, other in zip(
            plot.maps(picked, observed, time=1).axes[:3], same.axes, strict=False
        ):
            np.testing.assert_array_equal(
                one.collections[0].get_array(), other.collections[0].get_array()
            )
    pyplot.close("all")


@pytest.mark.parametrize("options", [{}, {"center": False}, {"gram": "bspline"}])
@pytest.mark.parametrize("numbers", [[2, 0], [1]])
def test_picked_fields_of_a_shared_fit_have_the_errors_of_just_those(options, numbers):
    data, weights = MEMBERS.copy(), np.arange(1.0, 10)[:, None]
    data[2, :, :3] = np.nan
    result = decompose(data, split="member", shared=True, weights=weights, **options, **QUICK)
    model = load(picked := result.isel(field=numbers))
    values = data.transpose(..., "time").values[numbers]
    kept, left = ~np.isnan(values[..., 0]), values - model.reconstruct()
    shares, gram = np.broadcast_to(weights, kept.shape)[kept], picked.get("gram", np.eye(6))
    centred = values[kept] - options.get("center", True) * np.average(values[kept], 0, shares)
    squares = [np.einsum("i,ij,jk,ik", shares, own, gram, own) for own in (left[kept], centred)]
    assert model.nmse_[0] == pytest.approx(squares[0] / squares[1])
    assert model.rmse_[0] == pytest.approx(np.sqrt(np.nanmean(left**2)))


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("weightless", [False, True])
def test_fresh_saved_and_loaded_stacks_agree(tmp_path, gaps, weightless):
    stack, weights = np.stack([field(seed=n) * (1 + 4 * n) for n in range(3)]), np.ones((10, 12))
    if gaps:
        stack[1, ..., 1:][np.random.default_rng(1).random((10, 12, 4)) < 0.5] = np.nan
    if weightless:
        stack[1, :, :6], weights[:, 6:] = np.nan, 0
    options = {"n_components": 2, "gaps": "predict", **QUICK}
    model = SFGDPC(**options).fit(stack, weights=weights)
    left = (stack - model.reconstruct())[:, weights > 0]
    assert model.rmse_[-1] == pytest.approx(np.sqrt(np.nanmean(left**2)))
    model.save(tmp_path / "model.nc")
    data = xr.DataArray(stack, dims=("member", "y", "x", "band"))
    result = decompose(data, split="member", shared=True, weights=weights, **options)
    for other in (load(tmp_path / "model.nc"), load(result)):
        for name in ("rmse_", "mse_", "nmse_", "field_nmse_"):
            np.testing.assert_allclose(getattr(other, name), getattr(model, name), equal_nan=False)
        assert_close(other.reconstruct(), model.reconstruct())
    assert_close(transform(result, data).scores.transpose("component", ...), model.transform(stack))


def test_a_component_can_be_picked_but_no_part_of_the_grid():
    result = decompose(climate(), n_components=2, **QUICK)
    xr.testing.assert_identical(reconstruct(result.sel(component=1)), reconstruct(result, 1))
    assert_close(reconstruct(result.isel(lat=slice(None, None, -1)))[:, ::-1], reconstruct(result))
    with pytest.raises(ValueError, match="part of its grid was cut"):
        reconstruct(result.isel(lat=slice(5)))
