"""A fit's state can be saved after any update, and the fit goes on from it."""

import json
from types import SimpleNamespace

import pytest

from samples import assert_close, field
from sfgdpc_sparse._engine.fitting.field_fit import fit_field
from sfgdpc_sparse._engine.fitting.settings import Settings
from sfgdpc_sparse._engine.fitting.state import FitState
from sfgdpc_sparse._engine.model.objective import Objective


def holding(state):
    return SimpleNamespace(load=lambda: state, save=lambda _: None, lasting=False)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_starts": 2, "criterion": "loo"},
        {"accelerate": True, "n_components": 1, "radius": 1, "max_iter": 34, "tol": 0},
        {"refit": True, "radius": 1, "max_iter": 15, "tol": 0},
    ],
    ids=["plain", "starts", "accelerate", "refit"],
)
def test_a_fit_goes_on_from_every_saved_state(monkeypatch, options):
    values, saved, state = field(land=True), [], FitState.new(None)
    arguments = {"n_components": 2, "max_radius": 2, "max_iter": 4, "n_jobs": 1}
    settings = Settings.check(arguments | options)

    def saving_before(step):
        def save_and_step(*given, **named):
            saved.append(json.dumps(state.to_plain()))
            return step(*given, **named)

        return save_and_step

    for name in ("raw_scores", "sweep"):
        monkeypatch.setattr(Objective, name, saving_before(getattr(Objective, name)))
    whole = fit_field(values, settings, store=holding(state))
    texts = [*saved, json.dumps(state.to_plain())]
    assert ("QuasiNewton" in "".join(texts)) == settings.accelerate
    assert ("Momentum" in "".join(texts)) == settings.refit
    for done, text in enumerate(texts):
        saved.clear()
        resumed = fit_field(values, settings, store=holding(FitState.from_plain(json.loads(text))))
        assert len(saved) <= len(texts) - done + 3  # a few solves bring back the scores
        for ours, theirs in zip(resumed.components, whole.components, strict=True):
            assert_close(ours.scores, theirs.scores)
            assert ours.chosen.history == pytest.approx(theirs.chosen.history, rel=1e-9)
