"""The estimator's conventions: what it takes, gives and refuses."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone

from samples import assert_close, field
from sfgdpc_sparse import SFGDPC, NotFittedError
from sfgdpc_sparse._engine.fitting.settings import DEFAULTS


def quick(**params):
    return SFGDPC(**{"max_radius": 1, "max_iter": 10, **params})


def test_fitted_attributes():
    values = field(land=True) + 5
    model = quick(n_components=2).fit(values)
    land = np.isnan(values[..., 0])
    np.testing.assert_array_equal(np.isnan(model.scores_), [land, land])
    np.testing.assert_array_equal(np.isnan(model.reconstruct()), np.isnan(values))
    assert np.nanmean(model.scores_, axis=(1, 2)) == pytest.approx([0, 0], abs=1e-14)
    assert np.nanstd(model.scores_, axis=(1, 2), ddof=1) == pytest.approx([1, 1])
    for radius, loadings in zip(model.radii_, model.loadings_, strict=True):
        assert loadings.shape == ((2 * radius + 1) ** 2, 5)
        assert loadings[0].max() == np.abs(loadings[0]).max()
    assert model.candidates_[0][1]["radius"] == model.candidates_[0][1].radius == 1


def test_every_form_of_the_input_gives_one_result():
    values = np.round(10 * field(land=True))
    masked = np.ma.masked_array(np.nan_to_num(values, nan=-99).astype("i2"), np.isnan(values))
    frozen = values.copy()
    frozen.flags.writeable = False
    expected = quick().fit(values).scores_
    np.testing.assert_array_equal(values, frozen)
    forms = [values.tolist(), np.asfortranarray(values), values.astype(">f4"), masked, list(masked)]
    for form in [*forms, frozen]:
        np.testing.assert_array_equal(quick().fit(form).scores_, expected)
    flat = quick().fit(values.reshape(120, 5), grid_shape=(10, 12))
    np.testing.assert_array_equal(flat.scores_, expected)


def test_center_changes_only_the_reference_of_nmse():
    values = field() + 3
    centred, plain = quick().fit(values), quick(center=False).fit(values)
    np.testing.assert_array_equal(plain.scores_, centred.scores_)
    assert plain.nmse_[0] == pytest.approx(plain.mse_[0] / np.mean(values**2))


def test_standardize_fits_unit_columns_and_reports_in_the_input_units():
    values = field() * [1, 1e3, 1e-3, 5, 0] + 2
    spreads = np.append(values.std(axis=(0, 1), ddof=1)[:4], 1)
    model, by_hand = quick(standardize=True).fit(values), quick().fit(values / spreads)
    assert_close(model.reconstruct() / spreads, by_hand.reconstruct())
    assert model.mse_[0] == pytest.approx(np.mean((values - model.reconstruct()) ** 2))


def test_init_continues_a_fit():
    values = field(land=True)
    halfway = SFGDPC(radius=1, max_iter=3, tol=0).fit(values)
    resumed = SFGDPC(radius=1, max_iter=3, tol=0).fit(values, init=halfway.scores_[0])
    assert_close(resumed.scores_, SFGDPC(radius=1, max_iter=6, tol=0).fit(values).scores_)


def test_fit_transform_gives_a_copy_of_the_scores_and_passes_options_on():
    values, weights, model = field(land=True), np.linspace(1, 3, 10)[:, None], quick()
    scores = model.fit_transform(values.reshape(120, 5), grid_shape=(10, 12), weights=weights)
    np.testing.assert_array_equal(scores, quick().fit(values, weights=weights).scores_)
    assert not np.shares_memory(scores, model.scores_)


def test_the_signature_repeats_the_defaults_that_the_command_uses():
    assert SFGDPC().get_params() == DEFAULTS


def test_scikit_learn_conventions():
    model = quick(criterion="AIC").fit(field())
    assert clone(model).get_params() == model.get_params()
    assert repr(model) == "SFGDPC(max_radius=1, criterion='AIC', max_iter=10)"
    copy = pickle.loads(pickle.dumps(model)).set_params(max_radius=0)
    np.testing.assert_array_equal(copy.reconstruct(), model.reconstruct())
    with pytest.raises(NotFittedError):
        clone(model).reconstruct()
    with pytest.raises(ValueError, match="no parameter 'k'"):
        model.set_params(k=1)
    with pytest.raises(ValueError, match="only 1 were fitted"):
        model.reconstruct(2)


def test_progress_goes_to_standard_error(capsys):
    quick(progress=True).fit(field())
    out, err = capsys.readouterr()
    assert not out
    assert "updates" in err


@pytest.mark.parametrize(
    "params",
    [
        {"n_components": 0},
        {"max_radius": -1},
        {"radius": 1.5},
        {"criterion": "mdl"},
        {"tol": float("nan")},
        {"max_iter": 0},
        {"solver": "lu"},
        {"center": "no"},
        {"n_jobs": 0},
    ],
)
def test_bad_arguments_are_named(params):
    with pytest.raises(ValueError, match=f"{next(iter(params))} must be"):
        SFGDPC(**params).fit(field())


def spoiled(value):
    values = field()
    values[2, 3, 1] = values[5, 5, 0] = value
    return values


@pytest.mark.parametrize(
    ("values", "options", "cause"),
    [
        (spoiled(np.nan), {}, r"2 site\(s\) have partly missing.*row 2, column 3"),
        (spoiled(np.inf), {}, r"2 site\(s\) hold infinite.*row 2, column 3"),
        (np.full((4, 4, 2), np.nan), {}, "every site is missing"),
        (np.ones((5, 5, 2)), {}, "largest radius that fits is 1"),
        (np.ones((60, 2)), {}, "grid_shape"),
        (np.ones((60, 2)), {"grid_shape": (7, 9)}, "63 sites, but X has 60"),
        (np.ones((8, 8, 0)), {}, "empty"),
        (np.ones((8, 8, 2), complex), {}, "real numbers"),
        ([[[1, 2], [3]]], {}, "rectangular"),
        (field(), {"init": np.ones((10, 12))}, "init is constant"),
        (field(), {"init": np.ones((12, 10))}, "init must have the grid's shape"),
    ],
)
def test_bad_fields_are_named(values, options, cause):
    with pytest.raises(ValueError, match=cause):
        SFGDPC().fit(values, **options)
