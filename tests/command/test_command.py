from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from samples import a1b, assert_close, field, labelled, ostia
from sfgdpc_sparse import SFGDPC, ConvergenceWarning, modes
from sfgdpc_sparse._base.threads import native_libraries
from sfgdpc_sparse._command import info, report
from sfgdpc_sparse._engine.solvers import scikit_sparse
from sfgdpc_sparse._jobs.field_task import FieldTask
from sfgdpc_sparse.baselines import FPCA

QUICK = ("--max-radius", 1, "--max-iter", 8)


@pytest.mark.filterwarnings("always::sfgdpc_sparse.ConvergenceWarning")
def test_fit_writes_the_estimators_result(command, tmp_path):
    values = field(land=True)
    stored = labelled(values).isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    stored.to_netcdf(tmp_path / "in.nc")
    code, out, err = command(
        "fit", tmp_path / "in.nc", "--out", tmp_path / "out.nc", "--n-components", 2, *QUICK
    )
    with pytest.warns(ConvergenceWarning):
        model = SFGDPC(2, 1, max_iter=8).fit(values)
    result = xr.load_dataset(tmp_path / "out.nc")
    assert code == 0
    assert f"component 1: radius 1, NMSE {model.nmse_[0]:.6g}, not converged" in out
    assert err.count("warning") == 1
    assert result.attrs["format_version"] == 1
    assert result.scores.dims == ("component", "lat", "lon")
    np.testing.assert_array_equal(result.lat, stored.lat)
    np.testing.assert_array_equal(result.scores[:, ::-1], model.scores_)
    np.testing.assert_array_equal(result.converged, model.converged_)
    first = result.loadings.sel(component=1)
    np.testing.assert_array_equal(first.sel(row_offset=0, col_offset=0), model.loadings_[0][0])
    np.testing.assert_array_equal(first.sel(row_offset=-1, col_offset=1), model.loadings_[0][3])
    assert_close(result.criterion[0], [record.criterion for record in model.candidates_[0]])


@pytest.mark.parametrize("flat", [False, True])
def test_fit_takes_npy(command, tmp_path, flat):
    values = field()
    np.save(tmp_path / "in.npy", values.reshape(120, 5) if flat else values)
    shape = ("--grid-shape", 10, 12) if flat else ()
    command("fit", tmp_path / "in.npy", "--out", tmp_path / "out.nc", *shape, *QUICK)
    expected = SFGDPC(1, 1, max_iter=8).fit(values).scores_
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "out.nc").scores, expected)


def test_a_failed_write_keeps_the_old_result(command, tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise RuntimeError("NetCDF: HDF error")

    np.save(tmp_path / "in.npy", field())
    SFGDPC(radius=0).fit(field()).save(tmp_path / "out.nc")
    old = (tmp_path / "out.nc").read_bytes()
    monkeypatch.setattr("sfgdpc_sparse._data.result.writing.NetcdfDraft.add", full_disk)
    code, _, err = command("fit", tmp_path / "in.npy", "--out", tmp_path / "out.nc", *QUICK)
    assert code == 2
    assert "cannot write" in err
    assert (tmp_path / "out.nc").read_bytes() == old
    assert "The fit is kept" in err
    monkeypatch.undo()
    monkeypatch.setattr(FieldTask, "fit", None)
    assert command("fit", tmp_path / "in.npy", "--out", tmp_path / "out.nc", *QUICK)[0] == 0
    expected = SFGDPC(1, 1, max_iter=8).fit(field()).scores_
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "out.nc").scores, expected)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.npy", "out.nc"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [(("--radius", 9), "largest radius"), (("--tol", -1), "tol must"), (("--solver", "x"), "x")],
)
def test_bad_options_exit_2_with_one_line(command, tmp_path, options, cause):
    np.save(tmp_path / "in.npy", field())
    code, out, err = command("fit", tmp_path / "in.npy", "--out", tmp_path / "out.nc", *options)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert cause in err


@pytest.mark.parametrize("installed", [pytest.param(True, marks=pytest.mark.cholmod), False])
def test_info_reports_this_machine(command, monkeypatch, installed):
    monkeypatch.setattr(info, "usable_cores", lambda: 37)
    monkeypatch.setattr(info, "available_bytes", lambda: 5.4e9)
    if not installed:
        monkeypatch.setattr(scikit_sparse, "import_cholmod", lambda: None)
    code, out, _ = command("info")
    assert code == 0
    assert "37 usable cores" in out
    assert "5.4 GB available" in out
    status = f"scikit-sparse {version('scikit-sparse')}" if installed else "not installed"
    assert f"cholmod    {status}" in out
    for library in native_libraries():
        assert f"{library.num_threads} threads  {Path(library.filepath).name}" in out


def test_demo_takes_model_options(command, tmp_path):
    code, out, _ = command("demo", "--out", tmp_path / "demo.nc", "--max-radius", 1)
    assert code == 0
    assert "radius 1" in out
    assert xr.load_dataset(tmp_path / "demo.nc").mse.item() == pytest.approx(0.269395873)


@pytest.mark.filterwarnings("always::sfgdpc_sparse.ConvergenceWarning")
def test_demo_converges_beats_pca_and_finds_el_nino(command, tmp_path):
    code, out, err = command("demo", "--out", tmp_path / "demo.nc")
    result = xr.load_dataset(tmp_path / "demo.nc")
    anomalies = (ostia() - ostia().mean("time")).values
    pca = FPCA().fit(anomalies).nmse_[0]
    assert (code, err) == (0, "")
    assert f"{result.nmse.item():.3f} with SFGDPC, {pca:.3f} with PCA" in out
    assert result.nmse.item() < 0.7 * pca
    assert result.converged.item()
    assert result.amplification.item() < 100  # as the docs say of the preset

    # The README calls the second mode El Niño. The columns are those of the index Niño 3.4.
    nino = np.nanmean(anomalies[:, 228:289], axis=(0, 1))
    assert abs(np.corrcoef(modes(result).series[1], nino)[0, 1]) > 0.85


def test_the_preset_is_named_for_a_long_fit_and_for_large_loadings(command, tmp_path, monkeypatch):
    np.save(tmp_path / "smooth.npy", ndimage.zoom(a1b().values[:12, :12], (5, 5, 1)))
    np.save(tmp_path / "rough.npy", field())

    def notes(name, *options):
        err = command(
            "fit", tmp_path / name, "--out", tmp_path / "out.nc", "--radius", 2, *options
        )[2]
        return [line for line in err.splitlines() if "--preset pooled" in line]

    assert "magnify" in notes("smooth.npy", "--boundary", "clamp", "--max-iter", 8)[0]
    assert notes("smooth.npy", "--boundary", "clamp", "--max-iter", 8, "--ridge", 1e-9) == []
    assert notes("rough.npy", "--max-iter", 5) == []
    monkeypatch.setattr(report, "_MINUTES_OF_WORK", 120 * 4 * 5)
    assert ["minutes" in line for line in notes("rough.npy", "--max-iter", 5)] == [True]
    assert notes("rough.npy", "--max-iter", 5, "--preset", "fine") == []


@pytest.mark.parametrize(
    "words",
    ["--var u --var v", "--grid a.nc --grid=b.nc", "--center --no-center", "--tol 1 --tol 2"],
)
def test_an_option_with_two_values_is_refused(command, words):
    code, _, err = command("fit", "in.nc", *words.split())
    assert (code, f"{words.split()[0]} is given twice" in err) == (2, True)
    assert "twice" not in command("fit", "in.nc", "--tol", 1, "--tol", "1.0")[2]
