"""Small seeded runs of the paper's studies. docs/validation.md has the full ones."""

import functools

import numpy as np
import pytest
import xarray as xr

from samples import record
from sfgdpc_sparse import decompose
from sfgdpc_sparse.baselines import FPCA, SFPCA
from sfgdpc_sparse.studies import _replications, _reproduce, compare, reproduce

reproduced = functools.cache(reproduce)


@pytest.mark.xdist_group("studies")
@pytest.mark.parametrize(("study", "count"), [("sfarma", 3), ("transfer", 3), ("filter-radius", 1)])
def test_means_are_near_the_papers(study, count):
    rows = reproduced(study, count)
    assert {row.quantity.split()[0] for row in rows} >= {"SFPCA", "SFGDPC"}
    for row in rows:
        assert abs(row.mean - row.paper_mean) <= 3 * row.paper_sd / np.sqrt(count), row


def test_the_papers_radii(command):
    code, alone, _ = command("reproduce", "radius", "--replications", 1)
    assert code == 0
    cells = [line.split("|")[4].split()[0] for line in alone.splitlines() if "| radius " in line]
    assert cells == ["2.000", "1.000", "2.000", "2.000", "0.000", "2.000"]


@pytest.mark.xdist_group("studies")
def test_a_replication_is_the_same_on_workers(cluster):
    on_workers = reproduce("sfarma", 1, scheduler=cluster.scheduler_address)
    for ours, alone in zip(on_workers, reproduced("sfarma", 3), strict=True):
        assert (ours.condition, ours.quantity) == (alone.condition, alone.quantity)
        assert ours.values == alone.values[:1]


def test_compare_gives_each_methods_own_nmse(command, tmp_path):
    data, options = record(), {"split": "day", "max_radius": 1, "max_iter": 20}
    comparison = compare(data, sfpca={"n_frequencies": 8}, **options)
    second = data.values[..., 24:48]
    spectral = SFPCA(filter_radius=1, n_frequencies=8, mass_threshold=0.95).fit(second)
    expected = [FPCA().fit(second).nmse_, spectral.nmse_, decompose(data, **options).nmse[1]]
    np.testing.assert_allclose(comparison.nmse[1], expected)
    assert comparison.fields_won.sel(component=1).values.tolist() == [0, 0, 4]
    data.to_netcdf(tmp_path / "in.nc")
    flags = "--split", "day", "--max-radius", 1, "--max-iter", 20, "--n-frequencies", 8
    code, out, _ = command("compare", tmp_path / "in.nc", *flags, "--out", tmp_path / "out.nc")
    assert code == 0
    assert "4/4" in out
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc"), comparison)


def test_compare_can_leave_out_sfpca_and_says_what_it_does(command, tmp_path, monkeypatch):
    monkeypatch.setattr(SFPCA, "fit", None)
    record().to_netcdf(tmp_path / "in.nc")
    flags = "--radius", 1, "--max-iter", 3, "--no-sfpca"
    code, out, err = command("compare", tmp_path / "in.nc", *flags, "--progress")
    assert code == 0
    assert "SFPCA: left out" in out
    assert "in the sample" in out
    assert "fitting SFGDPC" in err
    assert "--bandwidth" in command("compare", tmp_path / "in.nc", *flags, "--bandwidth", 2)[2]
    methods = compare(record(), sfpca=False, radius=1, max_iter=3).method
    assert methods.values.tolist() == ["FPCA", "SFGDPC"]


def test_the_study_of_the_count(command, monkeypatch):
    case = "2 field(s) of radius 1, 20x20, noise 0.15"
    design = _reproduce.DESIGNS["count"]
    published = {key: cells for key, cells in design.published.items() if key[0] == case}
    monkeypatch.setitem(_reproduce.DESIGNS, "count", design._replace(published=published))
    _, out, _ = command("reproduce", "count", "--replications", 1)
    cells = [
        [cell.strip() for cell in line.split("|")[2:5]] for line in out.splitlines() if case in line
    ]
    assert cells[0] == ["SFGDPC", "2.00", "100%"]
    assert float(cells[1][1]) > 2


def test_bai_and_ng_count_ordinary_factors():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(20, 20, 3)) @ rng.normal(size=(3, 60)) + rng.normal(size=(20, 20, 60))
    assert _replications.bai_ng_count(values) == 3
