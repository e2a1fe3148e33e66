import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse
from sklearn import exceptions
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils import estimator_checks, get_tags
from sklearn.utils.validation import check_is_fitted

from samples import assert_close, field, scattered
from sfgdpc_sparse import SFGDPC, InputError, NotFittedError
from sfgdpc_sparse.simulate import local_transfer

ROWS, GRID = field().reshape(120, 5), {"sfgdpc__grid_shape": (10, 12)}
CURVES, POINTS = scattered()


class InAColumn(SFGDPC):
    """scikit-learn's checks pass bare tables, so this takes their rows for a grid of one column."""

    def fit(self, X, y=None, **options):
        super().fit(X, y, **self._grid(X) | options)
        self._gives_rows = True
        return self

    def transform(self, X, **options):
        return super().transform(X, **self._grid(X) | options)

    def score(self, X, y=None, **options):
        return super().score(X, y, **self._grid(X) | options)

    def _grid(self, X):
        shape = X.shape if sparse.issparse(X) else np.asarray(X).shape
        return {"grid_shape": (max(1, shape[0]), 1)} if len(shape) == 2 else {}


def cannot_hold(estimator):
    """The checks that fail, each with its reason."""
    reasons = {
        "check_dtype_object": "an array of objects is refused, and with a ValueError",
        "check_n_features_in_after_fitting": "the width is checked, but the message names project",
    }
    if estimator.radius:
        reasons |= {
            "check_methods_sample_order_invariance": "rows are not exchangeable",
            "check_methods_subset_invariance": "a row's score depends on the rows around it",
        }
    return reasons


@estimator_checks.parametrize_with_checks(
    [InAColumn(radius=radius, gaps="predict", ridge=1e-6, max_iter=20) for radius in (0, 1)],
    expected_failed_checks=cannot_hold,
    xfail_strict=True,
)
def test_the_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "check",
    [
        "check_get_feature_names_out_error",
        "check_global_output_transform_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_transformer_get_feature_names_out",
    ],
)
def test_the_checks_of_names_and_containers(check):
    getattr(estimator_checks, check)("SFGDPC", InAColumn(radius=0))


def test_an_unfitted_model_raises_both_errors():
    assert get_tags(SFGDPC()).transformer_tags is not None
    with pytest.raises(exceptions.NotFittedError) as caught:
        SFGDPC().transform(field())
    assert isinstance(caught.value, NotFittedError)
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), NotFittedError)
    check_is_fitted(SFGDPC(radius=0).fit(field()))


def test_a_pipeline_transforms_the_rows_that_it_was_fitted_on():
    pipeline = make_pipeline(StandardScaler(), SFGDPC(radius=1, max_iter=5)).fit(ROWS, **GRID)
    scaled = pipeline[0].transform(ROWS).reshape(10, 12, 5)
    assert_close(pipeline.transform(ROWS), pipeline[1].transform(scaled))


def test_with_a_target_the_next_step_gets_rows():
    target = 3 * SFGDPC(2, radius=0).fit(field()).scores_[1].ravel() + 1
    pipeline = make_pipeline(SFGDPC(2, radius=0), LinearRegression()).fit(ROWS, target, **GRID)
    assert_close(pipeline.predict(ROWS), target)
    model = pipeline[0]
    assert_close(
        model.inverse_transform(model.transform(ROWS)), model.reconstruct().reshape(120, 5)
    )
    with pytest.raises(ValueError, match="grid_shape="):
        SFGDPC().fit(ROWS, np.array([10, 12]))


def test_without_a_target_every_later_step_gets_rows():
    model = SFGDPC(3, radius=0)
    rows = clone(model).fit(CURVES, sites=POINTS).scores_.T
    expected = KMeans(3, random_state=0).fit_predict(rows)
    firsts = {
        "sfgdpc__sites": clone(model),
        "pipeline__sfgdpc__sites": make_pipeline(clone(model)),
        "featureunion__sites": make_union(clone(model)),
        None: FrozenEstimator(clone(model).fit(CURVES, sites=POINTS)),
    }
    for name, first in firsts.items():
        pipeline = make_pipeline(first, KMeans(3, random_state=0))
        labels = pipeline.fit_predict(CURVES, **{name: POINTS} if name else {})
        np.testing.assert_array_equal(labels, expected)
        np.testing.assert_array_equal(
            pickle.loads(pickle.dumps(pipeline)).predict(CURVES), expected
        )


def test_direct_calls_keep_their_maps():
    def direct(X):
        return SFGDPC(3, radius=0).fit_transform(X, None, sites=POINTS)

    assert direct(CURVES).shape == (3, 150)
    inside = make_pipeline(FunctionTransformer(direct), FunctionTransformer())
    assert inside.fit_transform(CURVES).shape == (3, 150)
    assert make_pipeline(SFGDPC(radius=0)).fit_transform(ROWS, **GRID).shape == (1, 10, 12)
    with sklearn.config_context(transform_output="pandas"):
        assert direct(CURVES).shape == (3, 150)


def test_a_table_of_scores_has_the_inputs_index():
    table = pd.DataFrame(CURVES, index=np.arange(150) * 2)
    model = clone(SFGDPC(2, radius=1, max_iter=3).set_output(transform="pandas"))
    scores = model.fit_transform(table, sites=POINTS)
    assert scores.columns.tolist() == ["sfgdpc0", "sfgdpc1"] and scores.index.equals(table.index)
    assert_close(model.inverse_transform(scores), model.reconstruct())
    assert model.fit_transform(field()).shape == (120, 2)


@pytest.mark.parametrize("options", [{}, {"center": False}, {"standardize": True}, {"pooling": 2}])
@pytest.mark.parametrize("stack", [(), (2,)])
def test_the_score_is_the_share_that_new_scores_rebuild(options, stack):
    weights = np.linspace(1, 3, 10)[:, None]
    model = SFGDPC(radius=1, max_iter=4, **options).fit(field(land=True), weights=weights)
    new = np.stack([field(seed=1), field(seed=2) + 1])[: 2 if stack else 1].reshape(
        *stack, 10, 12, 5
    )
    model_weights = np.broadcast_to(weights[..., None], new.shape)
    mean = np.average(new, tuple(range(new.ndim - 1)), model_weights) * options.get("center", 1)
    errors = new - model.inverse_transform(model.transform(new, weights=weights))
    expected = 1 - np.sum(model_weights * errors**2) / np.sum(model_weights * (new - mean) ** 2)
    assert model.score(new, weights=weights) == pytest.approx(expected)


def test_a_search_over_a_stack_finds_the_radius():
    wide = local_transfer((12, 48), 12, radius=1, stationary=True, random_state=0)
    stack = np.stack(np.split(wide, 4, axis=1))
    search = GridSearchCV(SFGDPC(max_iter=10), {"radius": [0, 1]}, cv=2, error_score="raise")
    assert search.fit(stack, np.arange(4)).best_params_ == {"radius": 1}
    with sklearn.config_context(enable_metadata_routing=True):
        stations = np.stack([CURVES, CURVES**2, -CURVES])
        assert 0 < search.fit(stations, sites=POINTS).best_score_ < 1


def test_metadata_is_routed():
    with pytest.raises(RuntimeError, match="enable_metadata_routing"):
        SFGDPC().set_fit_request(sites=True)
    with sklearn.config_context(enable_metadata_routing=True):
        for step, X, metadata in [
            (SFGDPC(radius=0), ROWS, {"grid_shape": (10, 12)}),
            (SFGDPC(radius=0).set_fit_request(sites="where"), CURVES, {"where": POINTS}),
        ]:
            pipeline = clone(make_pipeline(StandardScaler(), step, KMeans(2, random_state=0)))
            assert pipeline.fit(X, **metadata).predict(X).shape == (len(X),)
        with pytest.raises(exceptions.UnsetMetadataPassedError):
            pipeline.fit(CURVES, where=POINTS, weights=np.ones(150))
        with pytest.raises(TypeError, match="no metadata 'sites'"):
            step.set_score_request(sites=True)


@pytest.mark.parametrize(
    ("X", "message"), [(sparse.csr_array(ROWS), "sparse"), (ROWS[:1], "one row")]
)
def test_bad_input_is_not_blamed_on_the_target(X, message):
    for y in (None, np.ones(X.shape[0])):
        with pytest.raises(InputError, match=message):
            SFGDPC().fit(X, y)


def test_scikit_learn_stays_optional():
    program = """
import sys; sys.modules["sklearn"] = None
import numpy as np; from sfgdpc_sparse import SFGDPC
X = np.random.default_rng(0).normal(size=(20, 3))
model = SFGDPC(radius=0).fit(X, X[:, 0], grid_shape=(4, 5))
print(model.transform(X).shape, model.get_feature_names_out(), 0 < model.score(X) < 1)
"""
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed == "(20, 1) ['sfgdpc0'] True\n"
