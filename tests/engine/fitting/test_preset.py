"""The automatic spacing, and fits that begin on a sample of subgrids."""

import numpy as np
import pytest

from samples import SPARSE_SOLVERS, a1b, field, smooth_field
from sfgdpc_sparse import SFGDPC
from sfgdpc_sparse._engine.fitting import sampling
from sfgdpc_sparse._engine.fitting.auto_spacing import auto_spacing, probe_lines


def chosen(values, radius=2, periodic=False, standardize=False):
    return auto_spacing(probe_lines(values), radius, periodic, standardize)


def test_auto_spacing_follows_the_features_and_keeps_subgrids_large():
    smooth = smooth_field((300, 490))
    assert chosen(smooth) == chosen(1e-200 * smooth) == chosen(smooth, standardize=True) == (9, 9)
    assert chosen(smooth, periodic=True) == (9, 7)
    assert chosen(smooth, radius=6) == (5, 5)
    assert chosen(smooth[:60, :60]) == chosen(a1b().values) == (1, 1)
    assert chosen(field((300, 490))) == chosen(np.ones((300, 490, 2))) == (1, 1)
    assert chosen(np.kron(field((150, 150), 15), np.ones((3, 3, 1))))[0] in range(4, 11)


@pytest.mark.parametrize("land", [False, True])
def test_a_sampled_fit_reports_the_whole_field(monkeypatch, land):
    values = smooth_field((200, 260), land)
    model = SFGDPC.from_preset("fine", n_components=2, max_radius=1).fit(values)
    assert (model.spacing_, model.converged_.all()) == (5, True)
    assert model.mse_[1] == pytest.approx(np.nanmean((values - model.reconstruct()) ** 2))
    assert np.nanstd(model.scores_, axis=(1, 2), ddof=1) == pytest.approx([1, 1])
    for tried, radius, mse in zip(model.candidates_, model.radii_, model.mse_, strict=True):
        assert radius == np.argmin([one.criterion for one in tried])
        assert tried[radius].mse == pytest.approx(mse)
        assert [one.history[0] for one in tried] == sorted(one.history[0] for one in tried)[::-1]
    assert model.n_iter_[0] < 15
    monkeypatch.setattr(sampling, "_LARGEST_SHARE", 0)
    whole = SFGDPC.from_preset("fine", radius=1).fit(values)
    assert model.nmse_[0] < 1.05 * whole.nmse_[0]


def test_a_misleading_sample_is_overruled_by_the_whole_field(monkeypatch):
    monkeypatch.setattr(sampling, "_FEWEST_SITES", 1)
    values, options = field((60, 60)), {"radius": 1, "spacing": 4, "accelerate": True}
    extract = sampling._extract

    def blank(block, labels):
        return [(subgrid, 0 * data) for subgrid, data in extract(block, labels)]

    monkeypatch.setattr(sampling, "_extract", blank)
    model = SFGDPC(**options).fit(values, callback=(heard := []).append)
    assert {seen.on_sample for seen in heard} == {True, False}
    assert model.converged_[0]
    assert model.nmse_[0] < SFGDPC(radius=0).fit(values).nmse_[0]


@pytest.mark.parametrize("solver", SPARSE_SOLVERS)
def test_every_solver_agrees_with_dense_on_a_sample(monkeypatch, solver):
    monkeypatch.setattr(sampling, "_FEWEST_SITES", 1)
    values, options = field((40, 44), land=True), {"spacing": 4, "max_radius": 1, "max_iter": 8}
    ours, dense = (
        SFGDPC.from_preset("fine", solver=name, **options).fit(values, init=values[..., 1])
        for name in (solver, "dense")
    )
    assert ours.nmse_ == pytest.approx(dense.nmse_, rel=1e-7)
