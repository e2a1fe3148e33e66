"""Progress, callbacks and checkpoints."""

import re
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr

from samples import assert_close, field, labelled, record, smooth_field
from sfgdpc_sparse import SFGDPC, decompose, load
from sfgdpc_sparse._engine.fitting import monitor
from sfgdpc_sparse._engine.model.objective import Objective

OPTIONS = {"n_components": 2, "max_radius": 2, "max_iter": 6, "n_jobs": 1}


@pytest.mark.parametrize("center", [True, False])
def test_the_callback_hears_of_every_update(center):
    heard = []
    model = SFGDPC(2, radius=1, center=center).fit(field() + 1, callback=heard.append)
    for number, (candidate,) in enumerate(model.candidates_):
        own = [progress for progress in heard if progress.component == number + 1]
        history = np.array(candidate.history)
        assert [progress.update for progress in own] == list(range(1, candidate.n_iter + 1))
        assert_close([p.nmse for p in own], history[1:] * model.nmse_[0] / model.mse_[0])
        assert_close([p.gain for p in own], 1 - history[1:] / history[:-1])
        assert own[-1].gain <= own[-1].tol < own[-2].gain


def test_a_callback_stops_the_fit_and_keeps_what_it_has(tmp_path):
    values = field()
    model = SFGDPC(**OPTIONS).fit(values, callback=lambda progress: progress.update == 4)
    assert [candidate.n_iter for candidate in model.candidates_[0]] == [0, 0, 4]
    assert (len(model.nmse_), model.converged_[0]) == (1, False)
    assert model.mse_[0] == pytest.approx(np.mean((values - model.reconstruct()) ** 2))
    assert model.candidates_[0][2].mse == pytest.approx(
        SFGDPC(radius=2, max_iter=4).fit(values).mse_[0]
    )
    model.save(tmp_path / "model.nc")
    assert load(tmp_path / "model.nc").candidates_ == model.candidates_
    with pytest.raises(ValueError, match="callback must be a function"):
        model.fit(values, callback=3)


@pytest.mark.parametrize(
    ("options", "quiet", "shown"),
    [({}, 1e6, False), ({}, 0, True), ({"progress": False}, 0, False)],
)
def test_only_a_long_fit_shows_its_progress_unasked(options, quiet, shown, capsys, monkeypatch):
    monkeypatch.setattr(monitor, "QUIET_SECONDS", quiet)
    SFGDPC(radius=1, **options).fit(field())
    assert ("radius 1, update" in capsys.readouterr().err) == shown


def test_a_log_gets_plain_lines(capsys):
    model = SFGDPC(radius=1, progress=True).fit(field())
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == 2
    assert re.match(
        rf"component 1, radius 1, update {model.n_iter_[0]}: NMSE {model.nmse_[0]:.6g}, "
        r"gain \d\.\de-0\d \(tol 0\.0001\)",
        lines[-1],
    )


@pytest.fixture
def solves(monkeypatch):
    """Counts score updates, and interrupts the one whose number is `solves.stop`."""
    solve = Objective.raw_scores

    def counted(*arguments):
        counted.count += 1
        if counted.count == counted.stop:
            raise KeyboardInterrupt
        return solve(*arguments)

    counted.count, counted.stop = 0, None
    monkeypatch.setattr(Objective, "raw_scores", counted)
    return counted


@pytest.mark.parametrize("stop", [3, 9, 13, 20])
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (field, {}),
        (lambda: smooth_field((190, 190)), {"spacing": 5, "accelerate": True, "max_radius": 1}),
    ],
)
def test_an_interrupted_fit_resumes(tmp_path, solves, stop, make, options):
    values, model, folder = make(), SFGDPC(**OPTIONS | options), tmp_path / "saved"
    expected, needed = model.fit(values).scores_, solves.count
    solves.count, solves.stop = 0, stop
    with pytest.raises(KeyboardInterrupt):
        model.fit(values, checkpoint=folder)
    with pytest.raises(ValueError, match=r"different data or settings \(data\)"):
        model.fit(2 * values, checkpoint=folder)
    assert_close(model.fit(values, checkpoint=folder).scores_, expected, 1e-7)
    assert solves.count <= needed + 3
    assert not folder.exists()


def test_a_fit_that_a_callback_stopped_can_go_on(tmp_path):
    model = SFGDPC(**OPTIONS)
    model.fit(
        field(), callback=lambda progress: progress.radius == 1, checkpoint=tmp_path / "saved"
    )
    resumed = model.fit(field(), checkpoint=tmp_path / "saved").scores_
    assert_close(resumed, SFGDPC(**OPTIONS).fit(field()).scores_)


@pytest.mark.parametrize("split", [None, "day"])
def test_decompose_resumes_within_a_field(tmp_path, solves, split):
    options = {"split": split, "radius": 1, "max_iter": 6, "tol": 0}
    expected, needed = decompose(record(), **options), solves.count
    solves.count, solves.stop = 0, needed - 2
    with pytest.raises(KeyboardInterrupt):
        decompose(record(), checkpoint=tmp_path / "saved", **options)
    resumed = decompose(record().chunk(time=24), checkpoint=tmp_path / "saved", **options)
    assert_close(resumed.scores, expected.scores)
    assert solves.count == needed + 1
    assert not list(tmp_path.iterdir())


def test_a_damaged_checkpoint_is_refused_and_kept(tmp_path):
    SFGDPC(radius=1).fit(field(), callback=lambda _: True, checkpoint=tmp_path / "saved")
    (state := tmp_path / "saved" / "field-000000.json").write_text("{")
    with pytest.raises(ValueError, match="damaged"):
        SFGDPC(radius=1).fit(field(), checkpoint=tmp_path / "saved")
    assert state.exists()


@pytest.mark.parametrize("kill", [signal.SIGTERM, signal.SIGKILL])
def test_the_command_resumes_one_field_after_a_signal(command, tmp_path, solves, kill):
    labelled(field()).to_netcdf(tmp_path / "in.nc")
    flags = ["--radius", "1", "--tol", "0", "--max-iter", "40"]
    arguments = ["fit", tmp_path / "in.nc", "--out", tmp_path / "out.nc", *flags]
    script = f"""
import pathlib, sys, time
from sfgdpc_sparse._command.main import main
from sfgdpc_sparse._engine.fitting import monitor
from sfgdpc_sparse._engine.fitting.monitor import Monitor
monitor._SECONDS_BETWEEN_SAVES = {0 if kill == signal.SIGKILL else 1000}
monitor._LARGEST_SHARE = 1e9
updated = Monitor.updated
def hang(self, progress):
    updated(self, progress)
    if progress.update == 30:
        pathlib.Path({str(tmp_path / "ready")!r}).touch()
        time.sleep(100)
Monitor.updated = hang
sys.exit(main())
"""
    with subprocess.Popen([sys.executable, "-c", script, *arguments]) as process:
        while not (tmp_path / "ready").exists() and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(kill)
    assert process.returncode == (143 if kill == signal.SIGTERM else -kill)
    code, _, err = command(*arguments)
    assert (code, solves.count) == (0, 10)
    assert "resuming" in err
    expected = SFGDPC(radius=1, tol=0, max_iter=40).fit(field())
    assert_close(xr.load_dataset(tmp_path / "out.nc").scores, expected.scores_)
    assert not (tmp_path / "out.nc.partial").exists()
