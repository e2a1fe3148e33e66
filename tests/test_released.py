"""What earlier releases wrote still opens, and what was written against them still runs.

Never regenerate tests/data/release-*. The first `loaded.pickle` is a model from `load` without its
Dataset, whose pickle depends on the versions of xarray and pandas.
"""

import inspect
import pickle
import shutil

import numpy as np
import pytest
import xarray as xr

from samples import ROOT, assert_close, assert_same_result, contents, field
from sfgdpc_sparse import SFGDPC, DataWarning, ScoreSolver, decompose, load, reconstruct
from sfgdpc_sparse.baselines import FPCA, SFPCA

DATA = ROOT / "tests" / "data"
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
    assert unpickled("unfitted", again).get_params() == SFGDPC(radius=1, max_iter=5).get_params()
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
