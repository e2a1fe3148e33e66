"""Validation on dates that a model never saw, against a few lines of plain NumPy."""

import itertools

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from samples import assert_close, climate, field, labelled, scattered, stations
from sfgdpc_sparse import SFGDPC, InputError, validate
from sfgdpc_sparse._data.result.verdict import equivalent_eofs

QUICK = {"radius": 1, "max_iter": 5}
DATA = field((12, 16), m=14, land=True)


def nmse_on(maps, run, weights):
    roots = np.sqrt(weights)[:, None]
    design = roots * np.column_stack([np.ones(len(run)), maps])
    left = roots * run - design @ np.linalg.lstsq(design, roots * run)[0]
    centred = roots * (run - np.average(run, axis=0, weights=weights))
    return np.square(left).sum() / np.square(centred).sum()


@pytest.mark.parametrize("anomalies", [False, True])
def test_each_error_is_that_of_a_plain_projection(anomalies):
    kept = ~np.isnan(DATA[..., 0])
    weights = np.random.default_rng(0).uniform(0.5, 2, kept.shape)
    found = validate(DATA, 3, weights=weights, anomalies=anomalies, **QUICK)
    rows, cols = np.nonzero(kept)
    waves = sorted(
        itertools.product(range(9), repeat=2), key=lambda k: np.hypot(k[0] / 11, k[1] / 15)
    )
    cosines = [
        np.cos(np.pi * a * rows / 11) * np.cos(np.pi * b * cols / 15) for a, b in waves[1:10]
    ]
    w = weights[kept]
    for fold, samples in zip(found.fold, np.array_split(np.arange(14), 3), strict=True):
        training = np.delete(DATA, samples, axis=2)
        means = training.mean(axis=2, keepdims=True) if anomalies else 0
        model = SFGDPC(**QUICK).fit(training - means, weights=weights)
        run = (DATA[..., samples] - means)[kept]
        centred = (training - means)[kept] - np.average((training - means)[kept], 0, w)
        eofs = centred @ np.linalg.svd(np.sqrt(w)[:, None] * centred)[2].T
        windows = model.scores_.ravel()[model.neighbours_[0]][kept.ravel()]
        errors = found.sel(fold=fold)
        assert_close(errors.nmse, nmse_on(windows, run, w))
        assert_close(errors.eof_nmse[:8], [nmse_on(eofs[:, :n], run, w) for n in range(1, 9)])
        assert_close(errors.no_map_nmse, nmse_on(np.transpose(cosines), run, w))


def test_radius_0_is_worth_its_own_number_of_eofs():
    assert validate(DATA, radius=0, n_components=2).equivalent_eofs == pytest.approx(2)
    assert equivalent_eofs(np.array([0.5]), np.array([[0.8, 0.6, 0.2]])) == pytest.approx(2.25)


def test_rounding_is_no_win():
    assert "worth 1.0 EOFs" in validate(DATA[..., :1] * np.arange(1, 11), radius=0).verdict


@pytest.mark.parametrize("value", [1, np.nan])
def test_a_run_with_nothing_to_predict_is_named(value):
    data = DATA.copy()
    data[..., 7:] = value + 0 * data[..., 7:]
    with pytest.raises(InputError, match="fold 2 has nothing to predict"):
        validate(data, 2, gaps="predict", **QUICK)


def test_a_field_with_one_latent_map_is_a_win():
    assert (
        "and it beats a projection on 9 cosines"
        in validate(field((20, 20), m=30), radius=1).verdict
    )


@pytest.mark.parametrize(("seed", "width"), [(0, 1.5), (1, 3), (2, 6)])
def test_independent_maps_of_smooth_noise_are_no_win(seed, width):
    noise = np.random.default_rng(seed).normal(size=(30, 30, 12))
    maps = ndimage.gaussian_filter(noise, (width, width, 0))
    assert "beats" not in validate(maps, radius=1, ridge=1e-6, max_iter=20).verdict


def test_labels_threads_and_workers_change_nothing(cluster):
    expected = validate(DATA, 3, n_jobs=1, **QUICK)
    turned = labelled(DATA)[::-1].transpose("time", ...)
    xr.testing.assert_identical(validate(turned, 3, n_jobs=2, **QUICK), expected)
    xr.testing.assert_identical(
        validate(DATA, 3, scheduler=cluster.scheduler_address, **QUICK), expected
    )
    values, points = scattered(m=9)
    xr.testing.assert_allclose(
        validate(stations(values, points).chunk(), 3, **QUICK),
        validate(values, 3, sites=points, **QUICK),
    )


@pytest.mark.parametrize(
    "options",
    [
        {"basis": "fourier", "n_basis": 9, "anomalies": True},
        {"basis": "bspline", "n_basis": 8, "area_weights": True},
        {"basis": "fpca", "n_basis": 4, "gaps": "mask"},
        {"preset": "pooled", "pooling": 2, "gaps": "predict"},
        {"preset": "fine", "spacing": 2, "gaps": "mask", "center": False, "n_components": 0.5},
    ],
)
def test_every_kind_of_fit_can_be_validated(options):
    data = climate()
    data[4, 2, 2] = np.nan
    found = validate(data, 3, **QUICK, **options)
    for errors in (found.nmse, found.eof_nmse, found.no_map_nmse):
        assert ((errors > 0) & (errors < 1)).all()
    assert (found.eof_nmse.diff("n_eofs") < 1e-12).all()


def test_a_table_has_no_cosines():
    ring = (np.arange(150)[:, None] + [0, -1, 1]) % 150
    found = validate(scattered()[0], 2, sites=ring, max_iter=3)
    assert found.no_map_nmse.isnull().all()
    assert "no positions" in found.verdict


def test_the_command_prints_the_folds_side_by_side_and_a_verdict(command, tmp_path):
    labelled(DATA).to_netcdf(tmp_path / "in.nc")
    words = ["validate", tmp_path / "in.nc", "--radius", 1, "--max-iter", 5, "--folds", 3]
    for _ in range(2):  # the file is ours to replace
        code, out, err = command(*words, "--progress", "--out", tmp_path / "out.nc")
        assert (code, "3 of 3 folds are done" in err) == (0, True), err
    saved = xr.load_dataset(tmp_path / "out.nc")
    (row,) = (line for line in out.splitlines() if line.startswith("| the model"))
    errors = [*saved.nmse.values, saved.nmse.mean(), saved.nmse.std(ddof=1)]
    assert row.replace("|", " ").split()[2:] == [f"{error:.3f}" for error in errors]
    assert out.endswith(f"{saved.verdict}\n")


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (DATA, {"folds": 1}, "folds"),
        (DATA, {"folds": 15}, "only 14 sample"),
        (DATA[None], {}, "stack"),
        (climate(), {"split": "year"}, "takes no split"),
        (climate(), {"gram": "bspline"}, "needs samples"),
        (climate(), {"basis": "fourier", "n_basis": 33}, "Lower n_basis"),
        (np.where(np.arange(14) == 3, np.roll(DATA, 1, 0), DATA), {}, "partly missing"),
    ],
)
def test_what_cannot_work_is_refused_by_name(data, options, cause):
    with pytest.raises(InputError, match=cause):
        validate(data, **QUICK, **options)
