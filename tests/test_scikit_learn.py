import pickle

import numpy as np
import pytest
from sklearn import exceptions
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks, get_tags
from sklearn.utils.validation import check_is_fitted

from samples import assert_close, field
from sfgdpc_sparse import SFGDPC, NotFittedError

ROWS, GRID = field().reshape(120, 5), {"sfgdpc__grid_shape": (10, 12)}


# The other checks fit tables of unrelated samples, which lie on no grid.
@pytest.mark.parametrize(
    "check",
    [
        "check_do_not_raise_errors_in_init_or_set_params",
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_estimator_tags_renamed",
        "check_estimators_unfitted",
        "check_get_params_invariance",
        "check_mixin_order",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_set_params",
        "check_transformers_unfitted",
        "check_valid_tag_types",
    ],
)
def test_the_estimator_checks_that_apply(check):
    getattr(estimator_checks, check)("SFGDPC", SFGDPC())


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
