"""A checkpoint holds the settings as they were resolved."""

import warnings

import pytest
import xarray as xr

from samples import assert_close, field, labelled, scattered
from sfgdpc_sparse import SFGDPC, DataWarning, decompose
from sfgdpc_sparse._base import memory
from sfgdpc_sparse._engine.fitting import auto_spacing
from sfgdpc_sparse._engine.model.objective import Objective


def test_the_spacing_on_points_counts_by_its_value(tmp_path):
    values, points = scattered()

    def fit(spacing, **more):
        model = SFGDPC(radius=1, spacing=spacing, max_iter=4, tol=0)
        return model.fit(values, sites=points, checkpoint=tmp_path, **more)

    fit(2.0, callback=lambda seen: seen.update == 2)
    for other in (1, 1.5, "auto"):
        with pytest.raises(ValueError, match=r"cannot resume.*\(spacing\)"):
            fit(other)
    fit(2, callback=(heard := []).append)
    assert [seen.update for seen in heard] == [3, 4]


@pytest.mark.parametrize("way", ["estimator", "chunked", "shared"])
def test_auto_pooling_is_not_chosen_anew(tmp_path, monkeypatch, way):
    values, options = field((24, 26)), {"radius": 1, "max_iter": 4, "tol": 0}

    def scores(pooling, **more):
        if way == "estimator":
            return SFGDPC(pooling=pooling, **options).fit(values, **more).scores_
        if way == "chunked":
            return decompose(
                labelled(values).chunk(lat=9), pooling=pooling, **options, **more
            ).scores
        stack = xr.concat([labelled(values), labelled(values[::-1])], "member")
        return decompose(
            stack, split="member", shared=True, pooling=pooling, **options, **more
        ).scores

    solve, solved = Objective.raw_scores, []

    def interrupted(*arguments):
        solved.append(True)
        if len(solved) == 3:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(Objective, "raw_scores", interrupted)
    monkeypatch.setattr(auto_spacing, "_BLOCK_BYTES", 1e6)
    with (
        monkeypatch.context() as short,
        warnings.catch_warnings(action="ignore", category=DataWarning),
    ):
        short.setattr(memory, "available_bytes", lambda: 2e8)
        with pytest.raises(KeyboardInterrupt):
            scores("auto", checkpoint=tmp_path)
    resumed = scores("auto", checkpoint=tmp_path)
    assert len(solved) == 5
    assert_close(resumed, scores(2))
