import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone

import naive
from samples import GRID, assert_close, field, optional_file
from sfgdpc_sparse import SFGDPC, NotFittedError
from sfgdpc_sparse.baselines import FPCA, SFPCA, correlogram


def test_sfpca_matches_the_r_package_fsd():
    hours = xr.load_dataset(optional_file("era5_uk_hourly.nc")).t2m.transpose(*GRID)[..., :12]
    model = SFPCA(3, bandwidth=5, filter_radius=3, n_frequencies=50).fit(hours)
    assert model.nmse_ == pytest.approx([0.1177199985, 0.0749815666, 0.0721097907], rel=1e-8)


@given(
    st.integers(2, 7), st.integers(3, 9), st.integers(1, 6), st.integers(0, 3), st.integers(7, 12)
)
def test_sfpca_follows_its_definition(n1, n2, bandwidth, radius, n_frequencies):
    values = np.random.default_rng(n1 * n2).normal(size=(n1, n2, 3))
    mean = values.mean(axis=(0, 1))
    model = SFPCA(2, bandwidth=bandwidth, filter_radius=radius, n_frequencies=n_frequencies).fit(
        values
    )
    expected = naive.sfpca(values - mean, 2, bandwidth, radius, n_frequencies)
    assert_close(model.reconstruct(), expected + mean)


def test_without_space_all_three_methods_are_one():
    values = field(land=True)
    plain = FPCA(3).fit(values)
    for other in SFGDPC(3, radius=0), SFPCA(3, bandwidth=0, filter_radius=0, n_frequencies=1):
        assert other.fit(values).nmse_ == pytest.approx(plain.nmse_)
        assert_close(other.reconstruct(2), plain.reconstruct(2))


def test_the_mass_threshold_takes_the_least_radius_that_holds_it():
    values = field((20, 20))
    whole = SFPCA(filter_radius=8).fit(values).filters_[0]
    masses = [np.square(whole[8 - r : 9 + r, 8 - r : 9 + r]).sum() for r in range(9)]
    cut = SFPCA(filter_radius=8, mass_threshold=(masses[1] + masses[2]) / 2).fit(values)
    assert cut.filter_radius_ == 2
    assert cut.nmse_ == pytest.approx(SFPCA(filter_radius=2).fit(values).nmse_)


@pytest.mark.parametrize("model", [FPCA(2), SFPCA(2, n_frequencies=12)])
def test_the_estimators_conventions(model):
    values = 1e-12 * field(land=True) + 1e-11
    with pytest.raises(NotFittedError):
        clone(model).reconstruct()
    fitted = clone(model).fit(values.reshape(120, 5), grid_shape=(10, 12))
    assert fitted.mse_[0] == pytest.approx(
        np.nanmean((values - fitted.reconstruct(1)) ** 2), abs=0, rel=1e-9
    )
    with pytest.raises(ValueError, match="at most 5"):
        clone(model).set_params(n_components=6).fit(values)


def test_correlogram_is_the_mean_cosine_over_four_directions():
    values = field((5, 6), land=True)
    centred = values - np.nanmean(values, axis=(0, 1))
    unit = centred / np.linalg.norm(centred, axis=2, keepdims=True)
    expected = [
        np.nanmean(
            [
                unit[r, c] @ unit[r + a, c + b]
                for r, c in np.ndindex(5, 6)
                for a, b in [(h, 0), (0, h), (h, h), (h, -h)]
                if r + a < 5 and 0 <= c + b < 6
            ]
        )
        for h in range(6)
    ]
    assert_close(correlogram(values, 6), [*expected, np.nan])
    other = field((5, 6), seed=1)
    assert_close(correlogram([values, other], 3), (expected[:4] + correlogram(other, 3)) / 2)
