"""What earlier releases wrote still opens, and what was written against them still runs.

Never regenerate tests/released. The first `loaded.pickle` is a model from `load` without its
Dataset, whose pickle depends on the versions of xarray and pandas.
"""

import inspect
import pickle
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr

from samples import (
    ROOT,
    assert_close,
    assert_same_result,
    climate,
    contents,
    field,
    record,
    stations,
)
from sfgdpc_sparse import (
    SFGDPC,
    DataWarning,
    Points,
    ScoreSolver,
    decompose,
    load,
    reconstruct,
    transform,
)
from sfgdpc_sparse._base import memory
from sfgdpc_sparse.baselines import FPCA, SFPCA

DATA = ROOT / "tests" / "released"
RELEASE = DATA / "release-0.1.0"
SECOND = DATA / "release-ce2bc58"
SECOND_VALUES = dict(np.load(SECOND / "values.npz"))
VALUES = dict(np.load(RELEASE / "values.npz"))


def unpickled(name, again):
    old = pickle.loads((RELEASE / f"{name}.pickle").read_bytes())
    return pickle.loads(plain_pickle(old)) if again else old


def plain_pickle(value):
    data = pickle.dumps(value)
    assert b"sfgdpc_sparse._" not in data
    assert b"baselines._" not in data
    return data


@pytest.mark.parametrize("again", [False, True])
def test_old_pickles_open_and_pickle_again(again, tmp_path):
    X, model = VALUES["X"], unpickled("estimator", again)
    np.testing.assert_array_equal(model.scores_, VALUES["scores"])
    assert_close(model.reconstruct(), VALUES["reconstruction"], 1e-13)
    assert_close(model.transform(X), VALUES["transform"])
    model.save(tmp_path / "model.nc")
    assert load(tmp_path / "model.nc").candidates_ == model.candidates_
    refitted = model.fit(X, weights=np.linspace(0.5, 2, 6)[:, None])
    assert_close(refitted.scores_, VALUES["scores"])
    raw = unpickled("solver", again).solve(X[~model.mask_], VALUES["loadings"], np.ones(4))
    assert_close(raw, VALUES["raw"])
    assert_close(unpickled("fpca", again).reconstruct(), VALUES["fpca"], 1e-13)
    assert (
        unpickled("unfitted", again).get_params()
        == SFGDPC(radius=1, max_iter=5, progress=False).get_params()
    )
    loaded = load(DATA / "format-1.nc", field=1)
    assert_close(unpickled("loaded", again).reconstruct(), loaded.reconstruct(), 1e-13)


def test_new_pickles_name_nothing_private():
    loaded = load(DATA / "format-1.nc", field=1)
    xr.testing.assert_identical(
        pickle.loads(plain_pickle(loaded)).to_dataset(), loaded.to_dataset()
    )
    for model in (SFGDPC(max_radius=1, max_iter=2), FPCA(), SFPCA()):
        copy = pickle.loads(plain_pickle(model.fit(field())))
        np.testing.assert_array_equal(copy.reconstruct(), model.reconstruct())
    assert pickle.loads(plain_pickle(DataWarning("kept"))).args == ("kept",)


@pytest.mark.parametrize("value", [SFGDPC(), ScoreSolver((3, 3), 0)])
def test_a_pickle_from_a_later_release_is_refused(value):
    with pytest.raises(ValueError, match="version 99, which is newer"):
        value.__setstate__(value.__getstate__() | {"version": 99})


def test_an_unfinished_run_resumes(command, tmp_path):
    shutil.copytree(RELEASE / "days-out.nc.partial", tmp_path / "out.nc.partial")
    flags = "--split", "day", "--anomalies", "--radius", 1, "--max-iter", 4
    arguments = "fit", RELEASE / "days.nc", "--out", tmp_path / "out.nc", *flags
    assert "(tol)" in command(*arguments, "--tol", 0.5)[2]
    code, _, err = command(*arguments)
    assert code == 0
    assert "2 of 3 fields done" in err
    days = xr.load_dataarray(RELEASE / "days.nc")
    expected = decompose(days, split="day", anomalies=True, radius=1, max_iter=4)
    assert_close(xr.load_dataset(tmp_path / "out.nc").scores, expected.scores)


@pytest.mark.parametrize(
    ("function", "positional"),
    [
        (SFGDPC, "n_components max_radius"),
        (SFGDPC.fit, "self X y"),
        (ScoreSolver, "grid_shape radius mask solver"),
        (ScoreSolver.solve, "self Z loadings intercept"),
        (decompose, "dataarray curve_dim basis n_basis split anomalies"),
        (load, "path field"),
    ],
)
def test_arguments_keep_their_positions(function, positional):
    entries = inspect.signature(function).parameters.values()
    names = [entry.name for entry in entries if entry.kind is entry.POSITIONAL_OR_KEYWORD]
    assert names == positional.split()


@pytest.mark.parametrize(
    ("name", "flags", "options"),
    [
        ("one", "", {}),
        ("many", "--split year --anomalies", {"split": "year", "anomalies": True}),
        ("shared", "--split year --shared", {"split": "year", "shared": True}),
    ],
)
def test_unfinished_runs_of_ce2bc58_resume(command, tmp_path, name, flags, options):
    shutil.copytree(SECOND / f"{name}.nc.partial", tmp_path / "out.nc.partial")
    words, before = f"--radius 1 --max-iter 4 {flags}".split(), contents(tmp_path)
    data = xr.load_dataarray(SECOND / "months.nc")
    arguments = "fit", SECOND / "months.nc", "--out", tmp_path / "out.nc", *words
    assert "(data)" in command(*arguments, "--region", 20, 28, 0, 15)[2]
    assert contents(tmp_path) == before
    code, _, err = command(*arguments)
    assert (code, "resuming" in err) == (0, True)
    expected = decompose(data, radius=1, max_iter=4, **options)
    assert_same_result(xr.load_dataset(tmp_path / "out.nc"), expected)
    assert [path.name for path in tmp_path.iterdir()] == ["out.nc"]


def test_an_unfinished_estimator_of_ce2bc58_resumes(tmp_path):
    shutil.copytree(SECOND / "array.partial", tmp_path / "saved")
    values, model, heard = SECOND_VALUES["X"][0], SFGDPC(radius=1, max_iter=4), []
    resumed = model.fit(values, checkpoint=tmp_path / "saved", callback=heard.append).scores_
    assert [progress.update for progress in heard] == [3, 4]
    assert_close(resumed, model.fit(values).scores_)


def test_pickles_of_ce2bc58_open():
    stack, loaded = (
        pickle.loads((SECOND / f"{n}.pickle").read_bytes()) for n in ("stack", "loaded")
    )
    assert_close(stack.reconstruct(), SECOND_VALUES["stack_curves"], 1e-13)
    assert_close(stack.transform(SECOND_VALUES["X"]), SECOND_VALUES["stack_scores"], 1e-3)
    assert_close(reconstruct(loaded.to_dataset()), SECOND_VALUES["years_curves"], 1e-13)


@pytest.mark.parametrize("name", ["summers", "years", "record"])
def test_files_of_ce2bc58_reconstruct_and_transform(name):
    path, data = SECOND / f"{name}.nc", xr.load_dataarray(SECOND / "months.nc")
    assert_close(reconstruct(path), SECOND_VALUES[f"{name}_curves"], 1e-13)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        scores = transform(path, data[::-1, ::-1]).scores  # whole years, also for the summers
    assert_close(scores, SECOND_VALUES[f"{name}_scores"])


def test_a_field_picked_from_an_old_file_has_its_own_dates():
    whole = xr.load_dataset(SECOND / "years.nc")
    for picked in (whole.sel(field=2002), whole.isel(field=[1])):
        xr.testing.assert_identical(reconstruct(picked), reconstruct(whole).sel(time="2002"))
    with pytest.raises(ValueError, match="lacks field_index"):
        reconstruct(whole.isel(field=1, drop=True))


def test_format_1_transforms():
    result = transform(DATA / "format-1.nc", record(2), field=1)
    assert result.nmse[1, -1] == pytest.approx(0.025, abs=0.002)


@pytest.mark.parametrize(("share", "known"), [(0.5, True), (0.3, False)])
def test_an_old_file_that_lacks_its_rule_refuses_only_transform(share, known):
    """Times that had bounds were placed by their middles, which old files do not hold."""
    edges = xr.date_range("2001", periods=37, freq="MS").values
    data = climate(edges[:-1] + np.diff(edges) * share)
    fresh = decompose(data, None, "fourier", 5, "year", shared=True, radius=0)
    old = fresh.drop_vars(["field_index", "sample_source", "n_samples", "field_mean"])
    old = old.assign_coords(sample_coordinate=("sample", edges[1:]))
    del old.attrs["calendar_rule"], old.attrs["n_fields"]
    assert_close(reconstruct(old), reconstruct(fresh))
    assert_close(load(old).rmse_, load(fresh).rmse_)
    if known:
        assert_close(transform(old, data).scores, transform(fresh, data).scores)
    else:
        with pytest.raises(ValueError, match="lacks the rule from a date to a position"):
            transform(old, data)


def test_an_old_stack_with_gaps_does_not_guess_its_rmse():
    assert np.isnan(load(SECOND / "stack.nc").rmse_).all()
    assert np.isfinite(load(SECOND / "stack.nc", 1).rmse_).all()


THIRD = DATA / "release-bfc8ed2"
THIRD_VALUES = dict(np.load(THIRD / "values.npz"))
THIRD_POINTS = Points(THIRD_VALUES["x"], THIRD_VALUES["y"])
THIRD_OPTIONS = {"radius": 1, "max_iter": 4, "tol": 0}


def third_fit(options, **more):
    model = SFGDPC(**THIRD_OPTIONS, **options)
    if "spacing" in options:
        return model.fit(THIRD_VALUES["Y"], sites=THIRD_POINTS, **more)
    return model.fit(THIRD_VALUES["X"], **more)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("refit", {"n_components": 2, "refit": True, "accelerate": True}),
        ("auto-pooling", {"pooling": "auto"}),
        ("whole-spacing", {"spacing": 2}),
    ],
)
def test_unfinished_estimators_of_bfc8ed2_resume(tmp_path, name, options):
    folder, heard = shutil.copytree(THIRD / f"{name}.partial", tmp_path / "saved"), []
    resumed = third_fit(options, checkpoint=folder, callback=heard.append)
    assert heard[0].update == 3
    assert_close(resumed.scores_, third_fit(options).scores_, 1e-6)


def test_a_labelled_run_of_bfc8ed2_knows_its_spacing(tmp_path):
    folder = shutil.copytree(THIRD / "stations.partial", tmp_path / "saved")
    data = stations(THIRD_VALUES["Y"], THIRD_POINTS)
    with pytest.raises(ValueError, match=r"cannot resume.*\(spacing\)"):
        decompose(data, spacing=2.5, checkpoint=folder, **THIRD_OPTIONS)
    resumed = decompose(data, spacing=1.5, checkpoint=folder, **THIRD_OPTIONS)
    assert_close(resumed.scores, decompose(data, spacing=1.5, **THIRD_OPTIONS).scores)


@pytest.mark.parametrize(
    ("name", "options"),
    [("float-spacing", {"spacing": 1.5}), ("auto-pooling", {"pooling": "auto"})],
)
def test_a_run_of_bfc8ed2_that_lacks_a_fact_is_refused_and_kept(
    tmp_path, monkeypatch, name, options
):
    monkeypatch.setattr(memory, "NEGLIGIBLE_BYTES", 1)  # as on a grid that memory may limit
    folder = shutil.copytree(THIRD / f"{name}.partial", tmp_path / "saved")
    with pytest.raises(ValueError, match=f"cannot resume.*did not save.*{min(options)}"):
        third_fit(options, checkpoint=folder)
    assert (folder / "field-000000.json").exists()


def test_pickles_of_bfc8ed2_open():
    old = pickle.loads((THIRD / "models.pickle").read_bytes())
    for name in ("pooled", "points"):
        assert_close(old[name].reconstruct(), THIRD_VALUES[name], 1e-13)
    scores = old["points"].scores_[0]
    fresh = ScoreSolver(THIRD_POINTS, 1)
    np.testing.assert_array_equal(old["solver"].design_matrix(scores), fresh.design_matrix(scores))
