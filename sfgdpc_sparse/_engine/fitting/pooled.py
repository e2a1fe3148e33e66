"""A pooled fit: SFGDPC of the pooled curves RX, and principal components of the detail X − PRX.

Both need only sums over the sites, and so do the errors of the whole field.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfgdpc_kernels import pooling as kernels

from ..._base.exceptions import InputError
from ..._base.threads import ThreadPool, blas_threads
from ..._base.types import Array
from ..model.applying import fitted_rows
from ..model.components import Component, Fit
from ..model.principal import leading_sign
from ..model.scale import Scale
from ..model.split import FieldSums, Split
from ..sites.lattice import Lattice
from ..sites.pooling import Corner, Nodes, Sums, as_floats, node_weights, rounded
from .counting import NOTHING
from .deflation import fit_sites
from .monitor import Progress, Store
from .settings import Settings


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

    def maps(
        self, number: int, values: Array, threads: ThreadPool, corner: Corner = (0, 0)
    ) -> Array:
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

        self.nodes.by_strips(values.shape, corner, threads, project)
        with np.errstate(over="ignore", under="ignore"):
            out[..., -1] *= scale.size
            out[..., -1] *= scale.size
        return out

    def fitted(self, scores: Array, count: int, corner: Corner) -> Array:
        """What the first `count` components rebuild of a part of the only field."""
        m = self.details.shape[1]
        smooth = self.on_nodes[0][..., (count - 1) * m : count * m]
        rebuilt = self.nodes.rebuilt(
            smooth, scores[..., :count], self.details[:count], ThreadPool(), corner
        )
        return rebuilt * self.scale.columns + self.scale.means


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


def _one_map(
    split: Split, scores: Array, fitted: Array, axis: Array
) -> tuple[float, float, Array, float]:
    """How coarse `scores` and the detail along `axis` become one standardised map.

    It is (P(scores − mean) + detail·axis / worth) / spread, for the mean, worth, axis and spread
    that this gives. The detail takes the same share of the map as of the `fitted` curves, and runs
    the same way.
    """
    (centred, squares), (_, size) = split.centred(scores), split.centred(fitted)
    along = centred @ split.plain.mass @ (split.curves @ axis)
    axis = axis * (np.copysign(1, along) if squares else leading_sign(axis))
    worth = np.sqrt(size / squares) if size > NOTHING * split.total and squares else 1.0
    squares += max(0, axis @ split.plain.detail @ axis) / worth**2
    return scores[0] - centred[0], worth, axis, np.sqrt(squares / (split.n_sites - 1)) or 1.0


def _joined(
    split: Split, coarse: Fit, axes: Array, settings: Settings, other_metric: Array | None
) -> PooledFit:
    """Each coarse component with the detail along the next of the `axes`, in the input's units."""
    scale, curves, m = split.scale, split.curves, len(axes)
    units, size = scale.columns / scale.size, split.n_sites * m
    metric = np.outer(units, units) * (0 if other_metric is None else other_metric)
    means = 0 if settings.center else split.n_sites * np.outer(*[scale.means / scale.columns] * 2)
    other_reference = np.vdot(metric, split.weighted.of(curves, np.eye(m)) + means) or 1
    components, smooth, offsets, directions, details, errors = [], [], [], [], [], []
    missed, left, rebuilt = curves, np.eye(m), np.zeros_like(curves)
    for number, part in enumerate(coarse.components):
        fitted = fitted_rows(coarse.lattice, [part], [part.scores])
        mean, worth, axis, spread = _one_map(split, part.scores, fitted, axes[:, number])
        spread *= leading_sign(part.loadings[0] * scale.columns)
        directions.append(axis / (worth * spread))
        details.append(axis * (worth * spread))
        scores = (part.scores - mean) / spread
        offsets.append(scores - curves @ directions[-1])
        smooth.append(rebuilt := rebuilt + fitted - np.outer(scores, details[-1]))
        missed, left = missed - fitted, left - np.outer(axis, axis)
        products, in_pools = (split.weighted.of(missed, kept) for kept in (left, 0 * left))
        squares, unweighted = (
            max(0.0, float(one.diagonal() @ units**2))
            for one in (products, split.plain.of(missed, left))
        )
        errors.append(np.sqrt(unweighted / size) * scale.size)
        intercept = (part.intercept + mean * part.loadings.sum(axis=0)) * scale.columns
        whole = replace(
            _with_errors(
                part, max(0, products.trace()) / size, in_pools.trace() / size, scale.unit
            ),
            scores=np.empty(0),
            loadings=spread * part.loadings * scale.columns,
            intercept=intercept + (0 if number else scale.means),
            detail=details[-1] * scale.columns,
            mse=squares / size * scale.size * scale.size,
            nmse=squares / (scale.reference or 1),
            other_nmse=None
            if other_metric is None
            else float(np.vdot(metric, products) / other_reference),
        )
        components.append(whole)
        if settings.share and not settings.refit and whole.nmse <= 1 - settings.share:
            break
    nodes, on_nodes = split.pools[0].nodes, split.on_nodes(np.column_stack([*smooth, *offsets]))
    arrays = np.array(directions), np.array(details)
    return PooledFit(components, scale, coarse.gains, np.array(errors), nodes, on_nodes, *arrays)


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
    with blas_threads(1):
        split = Split(nodes, fields, settings.center, settings.standardize)
        variances, axes = (part[..., ::-1] for part in np.linalg.eigh(split.weighted.detail))
        curves, weights, pools = split.curves, split.weighted.weights, split.pools
        lumped = weights @ np.square(curves - weights @ curves / weights.sum()).sum(axis=1)
    kept = np.stack([pool.kept for pool in pools]) if len(pools) > 1 else pools[0].kept
    lattice = replace(pools[0].lattice(fine), kept=kept, weights=node_weights(weights))
    try:
        settings.require_sites(lattice.n_sites)
    except ValueError as cause:
        raise InputError(
            f"pooling leaves only {lattice.n_sites} blocks as sites: {cause}"
        ) from None

    def at_most(count: int, nmse: float) -> float:
        """The coarse fit weighs each node by itself, which overstates a rough error."""
        left = variances[count:].clip(0).sum() + nmse * lumped
        return split.scale.first_nmse * left / (split.total or 1)

    inner, maps = (
        replace(settings, standardize=False, center=True),
        list(map(split.pooled_map, starts)),
    )
    coarse = fit_sites(rounded(curves), lattice, inner, None, store, callback, maps, at_most)
    axes = np.pad(axes * (variances > NOTHING * split.total), ((0, 0), (0, len(coarse.components))))
    with blas_threads(1):
        return _joined(split, coarse, axes, settings, other_metric)
