"""A pooled fit: SFGDPC of the pooled curves RX, and principal components of the detail X − PRX.

Both need only sums over the sites, and so do the errors of the whole field.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfgdpc_kernels import pooling as kernels

from .._conventions.types import Array
from .._grid.lattice import Lattice
from .._grid.nodes import Corner, Nodes, Sums, as_floats, common_origin
from .._grid.pool import Pool, node_weights, rounded
from .._model.applying import fitted_rows
from .._model.components import Component
from .._model.principal import leading_sign
from .._model.scale import Scale
from .._runtime.native_threads import blas_threads
from .._runtime.team import Team
from .counting import NOTHING
from .deflation import fit_sites
from .monitor import Progress, Store
from .settings import Settings

# A field's sums without weights, and with them.
FieldSums = tuple[Sums, Sums]


def field_sums(
    nodes: Nodes, values: Array, weights: Array | None, team: Team, corner: Corner = (0, 0)
) -> FieldSums:
    with blas_threads(1):
        plain = nodes.sums(values, None, team, corner)
        return plain, plain if weights is None else nodes.sums(values, weights, team, corner)


@dataclass(frozen=True, eq=False)
class PooledFit:
    """The `components` lack their scores. With the working curves x, a field's are x·`directions`
    plus what it has `on_nodes`, after the m values that the first component rebuilds there, the
    first two, and so on, without the scores times their `details`."""

    components: list[Component]
    scale: Scale
    gains: Array | None
    sample_rmse: Array
    nodes: Nodes
    on_nodes: list[Array]
    directions: Array
    details: Array

    def maps(self, number: int, values: Array, team: Team, corner: Corner = (0, 0)) -> Array:
        """For a part of the field with that number: its scores, and then each site's error."""
        scale, (count, m) = self.scale, self.details.shape
        out, shares = (
            np.empty((*values.shape[:2], count + 1)),
            np.square(scale.columns / scale.size) / m,
        )
        working = (scale.shift[1] + scale.shift[2]) * scale.factors, scale.factors / scale.shift[0]

        def project(strip: slice, rows: Array, cols: Array, window: tuple[slice, slice]) -> None:
            nodes = self.on_nodes[number][window][..., -m - count :].copy()
            kernels.project(
                as_floats(values[strip]),
                rows,
                cols,
                *working,
                nodes,
                self.directions,
                self.details,
                shares,
                out[strip],
            )

        self.nodes.by_strips(values.shape, corner, team, project)
        with np.errstate(over="ignore", under="ignore"):
            out[..., -1] *= scale.size
            out[..., -1] *= scale.size
        return out

    def fitted(self, scores: Array, count: int, corner: Corner) -> Array:
        """What the first `count` components rebuild of a part of the only field."""
        m = self.details.shape[1]
        smooth = self.on_nodes[0][..., (count - 1) * m : count * m]
        rebuilt = self.nodes.rebuilt(
            smooth, scores[..., :count], self.details[:count], Team(), corner
        )
        return rebuilt * self.scale.columns + self.scale.means


class _Split:
    """A field's products in one weighting, split between the pooled `curves` and the detail."""

    def __init__(self, pool: Pool, sums: Sums, curves: Array, share: float = 1.0) -> None:
        moments = share * pool.moments(sums)
        self.mass, self.weights = share * pool.mass(sums), moments[:, -1]
        self.cross = moments[:, :-1] - self.mass @ curves
        self.detail = (
            share * sums.products[:-1, :-1] - curves.T @ moments[:, :-1] - self.cross.T @ curves
        )

    def products(self, missed: Array, kept: Array) -> Array:
        """Of the residual P·`missed` + detail·`kept`."""
        mixed = missed.T @ self.cross @ kept
        return missed.T @ (self.mass @ missed) + mixed + mixed.T + kept.T @ self.detail @ kept


def _scale(fields: Sequence[FieldSums], settings: Settings) -> tuple[Scale, int, float]:
    """Also the number of sites, and the factor that gives the weights a mean of 1."""
    unit, shift = common_origin(plain for plain, _ in fields)
    n_sites = round(sum(plain.products[-1, -1] for plain, _ in fields))
    products = np.sum([weighted.about(unit, shift).products for _, weighted in fields], axis=0)
    share, mean = n_sites / products[-1, -1], products[-1, :-1] / products[-1, -1]
    squares = np.maximum(share * products.diagonal()[:-1] - n_sites * mean**2, 0)
    return (
        Scale.of(
            np.array([unit, shift, mean]), squares, n_sites, settings.center, settings.standardize
        ),
        n_sites,
        share,
    )


def _in_working_units(sums: Sums, scale: Scale) -> Sums:
    return sums.about(
        scale.shift[0] / scale.factors, (scale.shift[1] + scale.shift[2]) * scale.factors
    )


def _with_errors(part: Component, squares: float, coarse: float, unit: float) -> Component:
    """The candidates' errors as the whole field's: `squares` for the chosen one, of which `coarse`
    is that of the pooled curves. The others are taken to be in the same proportion there."""

    def whole(mse: float) -> float:
        more = coarse * (mse / part.chosen.mse - 1) if part.chosen.mse else 0
        return float(squares + more) * unit * unit

    tried = [
        replace(one, mse=whole(one.mse), history=tuple(map(whole, one.history)))
        for one in part.candidates
    ]
    return replace(
        part,
        candidates=tried,
        chosen=next(one for one in tried if one.radius == part.chosen.radius),
    )


def fit_pooled(
    nodes: Nodes,
    fine: Lattice,
    fields: Sequence[FieldSums],
    settings: Settings,
    other_metric: Array | None = None,
    store: Store | None = None,
    callback: Callable[[Progress], Any] | None = None,
    starts: Sequence[Sequence[Sums]] = (),
) -> PooledFit:
    """Of the `fine` lattice, only the edges count. Each start is a map's sums by field."""
    if not all(plain.products[-1, -1] for plain, _ in fields):
        raise ValueError("every site is missing")
    scale, n_sites, share = _scale(fields, settings)
    pools, curves, plain, weighted = [], [], [], []
    with blas_threads(1):
        for pair in fields:
            sums = [_in_working_units(one, scale) for one in pair]
            pools.append(pool := Pool(nodes, sums[0]))
            curves.append(pool.pooled(sums[0]))
            plain.append(_Split(pool, sums[0], curves[-1]))
            weighted.append(
                plain[-1] if pair[1] is pair[0] else _Split(pool, sums[1], curves[-1], share)
            )
        variances, axes = (
            part[..., ::-1] for part in np.linalg.eigh(sum(one.detail for one in weighted))
        )
    data, weights = np.vstack(curves), np.concatenate([one.weights for one in weighted])
    kept = np.stack([pool.kept for pool in pools]) if len(pools) > 1 else pools[0].kept
    lattice = replace(pools[0].lattice(fine), kept=kept, weights=node_weights(weights))
    try:
        settings.require_sites(lattice.n_sites)
    except ValueError as cause:
        raise ValueError(
            f"pooling leaves only {lattice.n_sites} blocks, which are then the sites: {cause}"
        ) from None
    m, total = (
        data.shape[1],
        float(
            np.trace(
                sum(
                    one.products(c, np.eye(len(axes)))
                    for one, c in zip(weighted, curves, strict=True)
                )
            )
        ),
    )
    lumped = float(weights @ np.square(data - weights @ data / weights.sum()).sum(axis=1))

    def at_most(count: int, nmse: float) -> float:
        """The coarse fit weighs each node by itself, which overstates a rough error."""
        return scale.first_nmse * (variances[count:].clip(0).sum() + nmse * lumped) / (total or 1)

    maps = [
        np.concatenate(
            [
                (pool.pooled(one) + one.shift) * one.unit
                for pool, one in zip(pools, start, strict=True)
            ]
        ).ravel()
        for start in starts
    ]
    inner = replace(settings, standardize=False, center=True)
    coarse = fit_sites(rounded(data), lattice, inner, None, store, callback, maps, at_most)
    axes = np.pad(axes * (variances > NOTHING * total), ((0, 0), (0, len(coarse.components))))
    mass, sizes = [one.mass for one in plain], np.cumsum([len(one) for one in curves])[:-1]

    def by_field(rows: Array) -> list[Array]:
        return np.split(rows, sizes)

    def inner_product(left: Array, right: Array) -> Any:
        return sum(
            a.T @ (one @ b) for a, one, b in zip(by_field(left), mass, by_field(right), strict=True)
        )

    def squares(splits: list[_Split], missed: Array, left: Array) -> Array:
        return np.sum(
            [one.products(part, left) for one, part in zip(splits, by_field(missed), strict=True)],
            axis=0,
        )

    units, ones = scale.columns / scale.size, np.ones(len(data))
    metric = None if other_metric is None else other_metric * np.outer(units, units)
    reference = squares(weighted, data, np.eye(m))
    if metric is not None and not settings.center:
        reference = reference + n_sites * np.outer(*[scale.means / scale.columns] * 2)
    components, smooth, offsets, directions, details, errors = [], [], [], [], [], []
    missed, left, rebuilt = data.copy(), np.eye(m), np.zeros_like(data)
    for number, part in enumerate(coarse.components):
        fitted, axis = fitted_rows(lattice, [part], [part.scores]), axes[:, number]
        mean = float(inner_product(ones, part.scores)) / n_sites
        scores, centred = part.scores - mean, fitted - inner_product(ones, fitted) / n_sites
        # The detail takes the same share of the map as of the curves, and runs the same way.
        spread, size = (
            float(inner_product(scores, scores)),
            float(np.trace(inner_product(centred, centred))),
        )
        axis = axis * (
            leading_sign(axis) if not spread else np.copysign(1, inner_product(scores, data @ axis))
        )
        worth = np.sqrt(size / spread) if size > NOTHING * total and spread else 1.0
        spread = (
            np.sqrt(
                (spread + max(0, sum(axis @ one.detail @ axis for one in plain)) / worth**2)
                / (n_sites - 1)
            )
            or 1.0
        )
        loadings = spread * part.loadings * scale.columns
        spread *= (sign := leading_sign(loadings[0]))
        directions.append(axis / (worth * spread))
        details.append(axis * (worth * spread))
        offsets.append(scores / spread - data @ directions[-1])
        rebuilt = rebuilt + fitted - np.outer(scores / spread, details[-1])
        smooth.append(rebuilt)
        missed, left = missed - fitted, left - np.outer(axis, axis)
        products = squares(weighted, missed, left)
        errors.append(max(0, float(squares(plain, missed, left).diagonal() @ units**2)))
        error, in_pools = (
            max(0.0, float(products.diagonal() @ units**2)),
            np.trace(squares(weighted, missed, 0 * left)),
        )
        intercept = (part.intercept + mean * part.loadings.sum(axis=0)) * scale.columns
        components.append(
            replace(
                _with_errors(
                    part,
                    max(0, np.trace(products)) / (n_sites * m),
                    in_pools / (n_sites * m),
                    scale.unit,
                ),
                scores=np.empty(0),
                loadings=sign * loadings,
                intercept=intercept + (0 if number else scale.means),
                detail=details[-1] * scale.columns,
                mse=float(error / (n_sites * m) * scale.size * scale.size),
                nmse=float(error / (scale.reference or 1)),
                other_nmse=None
                if metric is None
                else float(np.vdot(metric, products) / (np.vdot(metric, reference) or 1)),
            )
        )
        if settings.share and not settings.refit and components[-1].nmse <= 1 - settings.share:
            break
    on_nodes = [
        pool.on_nodes(rows)
        for pool, rows in zip(pools, by_field(np.column_stack([*smooth, *offsets])), strict=True)
    ]
    rmse = np.sqrt(np.array(errors) / (n_sites * m)) * scale.size
    return PooledFit(
        components,
        scale,
        coarse.gains,
        rmse,
        nodes,
        on_nodes,
        np.array(directions),
        np.array(details),
    )
