"""The parts of `fill`, each against a few lines of NumPy."""

import numpy as np
import pytest
from scipy import ndimage

from samples import assert_close, scattered
from sfgdpc_sparse._base.threads import ThreadPool
from sfgdpc_sparse._engine.gaps.correlogram import Correlogram, Pairs
from sfgdpc_sparse._engine.gaps.filling import Filler, Patch
from sfgdpc_sparse._engine.gaps.neighbours import GridNeighbours, PointNeighbours
from sfgdpc_sparse._engine.gaps.prediction import Predictor
from sfgdpc_sparse._engine.sites.points import in_space


def correlation_at(correlogram, distances):
    places = (len(correlogram.correlations) - 2) * distances / (distances + correlogram.middle)
    return np.interp(places, np.arange(len(correlogram.correlations)), correlogram.correlations)


def conditional_mean(predictor, curve, time):
    """Of one value of a normal curve, given its other observed ones."""
    model, scaled = predictor.model, curve / predictor.size - predictor.model.mean
    covariance = model.shapes @ model.shapes.T + model.noise * np.eye(len(curve))
    given = ~np.isnan(curve) & (np.arange(len(curve)) != time)
    weights = np.linalg.solve(covariance[np.ix_(given, given)], covariance[given, time])
    return predictor.size[time] * (model.mean[time] + weights @ scaled[given])


@pytest.mark.parametrize("kind", ["grid", "ring", "plane", "globe"])
def test_a_gap_is_its_conditional_mean_plus_the_kriged_residuals(kind):
    rng = np.random.default_rng(1)
    if kind in ("grid", "ring"):
        values = ndimage.gaussian_filter(rng.normal(size=(9, 14, 5)), (2, 2, 0))
        neighbours = GridNeighbours((9, 14), periodic=kind == "ring")
    else:
        values, points = scattered(126, kind == "globe", m=5)
        values, neighbours = values[:, None], PointNeighbours(points, np.arange(126))
    gaps = rng.random((126, 5)) < [0, 0.1, 0.3, 0.6, 0.9]
    curves = np.where(gaps, np.nan, values.reshape(126, 5))
    predictor = Predictor.learnt_from(curves, np.arange(5.0), own_units=False).with_more_noise(0.1)
    predicted = np.array([[conditional_mean(predictor, c, t) for t in range(5)] for c in curves])
    residuals, sites = curves - predicted, np.arange(126)
    correlogram = Correlogram.fitted_to([Pairs.of(residuals, sites, neighbours.table(sites))])
    table = neighbours.table(sites, correlogram.reach)

    expected = curves.copy()
    for site, time in np.argwhere(gaps):
        row, layout = table.neighbours[site], site % len(table.sectors)
        usable = (row >= 0) & ~gaps[row, time]
        slots = np.hstack(
            [np.flatnonzero(usable & (table.sectors[layout] == way))[:2] for way in range(8)]
        )
        places = table.displacements[layout, slots]
        among = correlation_at(correlogram, np.linalg.norm(places[:, None] - places, axis=2))
        np.fill_diagonal(among, 1)
        weights = np.linalg.solve(among, correlation_at(correlogram, np.hypot(*places.T)))
        expected[site, time] = predicted[site, time] + weights @ residuals[row[slots], time]

    patch = Patch(curves.reshape(values.shape), ~gaps, gaps, neighbours)
    filled = Filler(predictor, correlogram, np.arange(5.0), -np.inf).filled(patch, ThreadPool())
    assert_close(filled, expected)
    assert np.abs(filled - predicted)[gaps].max() > 0.01 * np.abs(filled).max()


@pytest.mark.parametrize(("width", "nugget"), [(1, 0), (3, 0), (3, 0.5), (0, 1)])
def test_the_correlogram_is_that_of_the_field(width, nugget):
    rng = np.random.default_rng(0)
    smooth = ndimage.gaussian_filter(rng.normal(size=(90, 90, 24)), (width, width, 0), mode="wrap")
    mixed = np.sqrt(1 - nugget) * smooth / smooth.std() + np.sqrt(nugget) * rng.normal(
        size=smooth.shape
    )
    sites = rng.choice(8100, 400, replace=False)
    pairs = Pairs.of(mixed.reshape(8100, -1), sites, GridNeighbours((90, 90)).table(sites))
    distances = np.array([1, 2, 4, 8, 16, 32])
    truth = (1 - nugget) * np.exp(-(distances**2) / (4 * max(width, 0.1) ** 2))
    found = correlation_at(Correlogram.fitted_to([pairs]), distances)
    np.testing.assert_allclose(found, truth, atol=0.25 * (1 - nugget) + 0.02)
    assert found[0] == pytest.approx(truth[0], abs=0.08)


@pytest.mark.parametrize("spherical", [False, True])
def test_points_list_each_neighbour_once_and_the_nearest_first(spherical):
    _, points = scattered(900, spherical)
    sites = np.arange(0, 900, 2)
    table = PointNeighbours(points, sites).table(sites)
    space = in_space(points)
    for site, row, distances in zip(sites, table.neighbours, table.distances, strict=True):
        listed, true = row[row >= 0], np.linalg.norm(space - space[site], axis=1)
        assert listed[:23].tolist() == sites[np.argsort(true[sites])[1:24]].tolist()
        assert len(set(listed)) == len(listed) > 23 and (np.diff(true[listed]) >= 0).all()
        assert_close(distances[row >= 0], true[listed])
