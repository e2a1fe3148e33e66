"""A fit's state can be saved after any update, and the fit goes on from it."""

import json
from types import SimpleNamespace

import pytest

from samples import assert_close, field
from sfgdpc_sparse._fitting.field_fit import fit_field
from sfgdpc_sparse._fitting.monitor import Watchers
from sfgdpc_sparse._fitting.settings import Settings
from sfgdpc_sparse._fitting.state import FitState
from sfgdpc_sparse._model.objective import Objective


def going_on_from(state):
    return Watchers(store=SimpleNamespace(load=lambda: state, save=lambda _: None, lasting=False))


@pytest.mark.parametrize("options", [{}, {"accelerate": True}, {"n_starts": 2, "criterion": "loo"}])
def test_a_fit_goes_on_from_every_saved_state(monkeypatch, options):
    values, saved, state = field(land=True), [], FitState.new(None)
    arguments = {"n_components": 2, "max_radius": 2, "max_iter": 4, "n_jobs": 1}
    settings, solve = Settings.check(arguments | options), Objective.raw_scores

    def save_and_solve(*given):
        saved.append(json.dumps(state.to_plain()))
        return solve(*given)

    monkeypatch.setattr(Objective, "raw_scores", save_and_solve)
    whole = fit_field(values, settings, watchers=going_on_from(state))
    texts = [*saved, json.dumps(state.to_plain())]
    for done, text in enumerate(texts):
        saved.clear()
        resumed = fit_field(
            values, settings, watchers=going_on_from(FitState.from_plain(json.loads(text)))
        )
        assert len(saved) <= len(texts) - done + 3  # a few solves bring back the scores
        for ours, theirs in zip(resumed.components, whole.components, strict=True):
            assert_close(ours.scores, theirs.scores)
            assert ours.chosen.history == pytest.approx(theirs.chosen.history, rel=1e-9)
