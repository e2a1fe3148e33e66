"""A pooled fit: SFGDPC of the pooled curves RX, and principal components of the detail X − PRX.

P interpolates from the nodes of a coarse grid to the sites, and R = (PᵀP)⁻¹Pᵀ pools from the sites
to the nodes. A component with the map f and the detail loading b rebuilds::

    α + P·F(Rf)·B + (f − PRf)·bᵀ

The detail D = X − PRX is orthogonal to all that P can make, so the two halves are fitted apart.
`fit_pooled` fits them, and `_join` makes one component of each coarse component and one principal
axis of the detail. Both need only sums over the sites, and so do the errors of the whole field.
The field itself is read a second time, by `PooledFit.maps`, for the scores.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sfgdpc_kernels import pooling as kernels

from ..._base.exceptions import InputError
from ..._base.threads import ThreadPool, blas_threads
from ..._base.types import Array
from ..model.applying import fitted_rows
from ..model.components import Candidate, Component, Fit
from ..model.principal import PrincipalAxes, leading_sign
from ..model.scale import Scale
from ..model.split import FieldSums, Split
from ..sites.arrays import as_floats
from ..sites.lattice import Lattice
from ..sites.pooling import Corner, Nodes, Sums, node_weights, rounded
from .counting import NEGLIGIBLE
from .deflation import fit_sites
from .monitor import Progress, Store
from .settings import Settings


@dataclass(frozen=True, eq=False)
class PooledFit:
    """A pooled fit of p components, from which any part of a field can get its scores.

    For the curves X in working units, the scores and the fit of the first k components are::

        f_k = X·directions[k] + P·offset_k
        fit = P·smooth_k + Σ_{j ≤ k} f_j·details[j]ᵀ

    Attributes
    ----------
    components : list of Component
        The components in the input's units, with empty scores.
    scale : Scale
        The map between the input and working units.
    gains : array or None
        The gains from which the number of components was chosen, if it was.
    sample_rmse : (p,) array
        The root mean squared error, without weights, of the first component, the first two, ….
    nodes : Nodes
        The coarse grid.
    on_nodes : list of (node rows, node columns, pm + p) arrays
        For each field, the m values of each of smooth_1 … smooth_p, and then the p offsets.
    directions : (p, m) array
        How a site's own curve enters each of its scores.
    details : (p, m) array
        Each component's detail loading b, in working units.
    """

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
        """Return each site's p scores and then its MSE, as (rows, columns, p + 1).

        `values` are the curves of the field with this `number`, or of the rectangle of it that
        begins at `corner`.
        """
        scale = self.scale
        count, m = self.details.shape
        out = np.empty((*values.shape[:2], count + 1))
        # A curve in working units is values · factors − shift.
        shift = (scale.shift[1] + scale.shift[2]) * scale.factors
        factors = scale.factors / scale.shift[0]
        error_weights = np.square(scale.columns / scale.size) / m

        def project(strip: slice, rows: Array, cols: Array, window: tuple[slice, slice]) -> None:
            last_smooth_and_offsets = self.on_nodes[number][window][..., -m - count :].copy()
            kernels.project(
                as_floats(values[strip]),
                rows,
                cols,
                shift,
                factors,
                last_smooth_and_offsets,
                self.directions,
                self.details,
                error_weights,
                out[strip],
            )

        self.nodes.by_strips(values.shape, corner, threads, project)
        with np.errstate(over="ignore", under="ignore"):  # twice, since size² may be out of range
            out[..., -1] *= scale.size
            out[..., -1] *= scale.size
        return out

    def fitted(self, scores: Array, count: int, corner: Corner) -> Array:
        """Return the curves that the first `count` components rebuild, in a fit of one field.

        `scores` are the `maps` of the rectangle that begins at `corner`.
        """
        m = self.details.shape[1]
        smooth = self.on_nodes[0][..., (count - 1) * m : count * m]
        rebuilt = self.nodes.interpolate(
            smooth, scores[..., :count], self.details[:count], ThreadPool(), corner
        )
        return rebuilt * self.scale.columns + self.scale.means


class _FineMap(NamedTuple):
    """How coarse scores g and the detail D along one axis make one standardised map of the sites::

        f = (P(g − mean) + D·axis / amplitude) / spread

    Attributes
    ----------
    mean : float
        The mean of Pg over the sites.
    axis : (m,) array
        A principal axis of the detail, of unit length; or zeros, if the detail has no more.
    amplitude : float
        The size of the coarse component's centred curves for each unit of g. Dividing by it gives
        the detail the same share of the map as it has of the curves.
    spread : float
        The numerator's standard deviation, with the sign that makes the component follow the sign
        convention.
    """

    mean: float
    axis: Array
    amplitude: float
    spread: float

    @property
    def direction(self) -> Array:
        """The u for which D·u is the detail's part of the map."""
        return self.axis / (self.amplitude * self.spread)

    @property
    def detail_loading(self) -> Array:
        """The b that turns that part of the map back into curves: D·u·bᵀ = D·axis·axisᵀ."""
        return self.axis * (self.amplitude * self.spread)


def _fine_map(split: Split, coarse: Component, fitted: Array, axis: Array) -> _FineMap:
    """Combine a `coarse` component, whose curves are `fitted`, with the detail along `axis`."""
    centred, score_squares = split.centred(coarse.scores)
    _, curve_squares = split.centred(fitted)

    # The detail must run the same way as the scores: along the axis, the curves rise with them.
    covariance = centred @ split.plain.mass @ (split.curves @ axis)
    axis = axis * (np.copysign(1, covariance) if score_squares else leading_sign(axis))

    amplitude = 1.0
    if curve_squares > NEGLIGIBLE * split.total and score_squares:
        amplitude = np.sqrt(curve_squares / score_squares)

    # The two parts of the map are orthogonal, so their squares add up.
    detail_squares = max(0, axis @ (split.plain.detail @ axis)) / amplitude**2
    spread = np.sqrt((score_squares + detail_squares) / (split.n_sites - 1)) or 1.0
    spread *= leading_sign(coarse.loadings[0] * split.scale.columns)
    return _FineMap(
        mean=coarse.scores[0] - centred[0], axis=axis, amplitude=amplitude, spread=spread
    )


class _Errors(NamedTuple):
    """The errors that some components leave in the whole field.

    Attributes
    ----------
    mse, nmse, other_nmse
        As in `Component`.
    sample_rmse : float
        The root mean squared error without weights, in the input's units.
    working_mse : float
        The MSE in working units.
    pooled_mse : float
        The part of `working_mse` that is missed in the pooled curves, and not in the detail.
    """

    mse: float
    nmse: float
    other_nmse: float | None
    sample_rmse: float
    working_mse: float
    pooled_mse: float


class _Residual:
    """What the components so far leave of the field: E = P·S + D(I − AAᵀ), in working units.

    S is the residual of the pooled curves, and A holds the axes of the detail that the components
    have taken. E is never formed: `Split` gives EᵀWE from sums.
    """

    def __init__(self, split: Split, center: bool, other_metric: Array | None) -> None:
        scale = split.scale
        self._split = split
        self._pooled = split.curves
        self._axes = np.empty((split.curves.shape[1], 0))
        self._units = scale.columns / scale.size
        self._other_metric = None
        self._other_reference = 1.0
        if other_metric is not None:
            self._other_metric = np.outer(self._units, self._units) * other_metric
            products = split.weighted.of(self._pooled, self._axes)
            if not center:
                means = scale.means / scale.columns
                products = products + split.n_sites * np.outer(means, means)
            self._other_reference = float(np.vdot(self._other_metric, products)) or 1.0

    def subtract(self, fitted: Array, axis: Array) -> None:
        """Take out a coarse component's `fitted` curves, and the detail along a unit `axis`."""
        self._pooled = self._pooled - fitted
        self._axes = np.column_stack([self._axes, axis])

    def errors(self) -> _Errors:
        split = self._split
        scale = split.scale
        n_values = split.n_sites * len(self._axes)
        by_column = split.weighted.squares(self._pooled, self._axes)
        squares = self._squares(by_column)
        unweighted_squares = squares
        if split.plain is not split.weighted:
            unweighted_squares = self._squares(split.plain.squares(self._pooled, self._axes))
        other_nmse = None
        if self._other_metric is not None:
            products = split.weighted.of(self._pooled, self._axes)
            other_nmse = float(np.vdot(self._other_metric, products) / self._other_reference)
        return _Errors(
            mse=squares / n_values * scale.size * scale.size,
            nmse=squares / (scale.reference or 1),
            other_nmse=other_nmse,
            sample_rmse=np.sqrt(unweighted_squares / n_values) * scale.size,
            working_mse=max(0, by_column.sum()) / n_values,
            pooled_mse=split.weighted.smooth_squares(self._pooled).sum() / n_values,
        )

    def _squares(self, by_column: Array) -> float:
        """Return ‖E‖² in units of `Scale.size`. Rounding could make it negative."""
        return max(0.0, float(by_column @ self._units**2))


def _field_candidates(coarse: Component, errors: _Errors, unit: float) -> list[Candidate]:
    """Return a coarse component's candidates, with their errors as those of the whole field.

    The chosen one's are the `errors`, which are exact. The others' are estimates: they leave the
    same detail, and a pooled error in proportion to that of their coarse fit.
    """
    chosen_mse = coarse.chosen.mse

    def field_mse(mse: float) -> float:
        extra = errors.pooled_mse * (mse / chosen_mse - 1) if chosen_mse else 0
        return float(errors.working_mse + extra) * unit * unit

    candidates = []
    for candidate in coarse.candidates:
        history = tuple(field_mse(mse) for mse in candidate.history)
        candidates.append(replace(candidate, mse=field_mse(candidate.mse), history=history))
    return candidates


def _field_component(
    coarse: Component, fine_map: _FineMap, errors: _Errors, scale: Scale, is_first: bool
) -> Component:
    """Return a coarse component as one of the whole field, in the input's units.

    Its scores g become (g − mean) / spread, which the loadings and the intercept make up for.
    """
    intercept = (coarse.intercept + fine_map.mean * coarse.loadings.sum(axis=0)) * scale.columns
    candidates = _field_candidates(coarse, errors, scale.unit)
    chosen = next(tried for tried in candidates if tried.radius == coarse.chosen.radius)
    return replace(
        coarse,
        scores=np.empty(0),
        loadings=fine_map.spread * coarse.loadings * scale.columns,
        intercept=intercept + (scale.means if is_first else 0),
        detail=fine_map.detail_loading * scale.columns,
        chosen=chosen,
        candidates=candidates,
        mse=errors.mse,
        nmse=errors.nmse,
        other_nmse=errors.other_nmse,
    )


def _join(
    split: Split, coarse_fit: Fit, axes: Array, settings: Settings, other_metric: Array | None
) -> PooledFit:
    """Join each component of the coarse fit with the detail along the next column of `axes`."""
    residual = _Residual(split, settings.center, other_metric)
    components = []
    sample_rmse = []
    fine_maps = []
    offsets = []
    smooth_by_count: list[Array] = []
    for number, coarse in enumerate(coarse_fit.components):
        fitted = fitted_rows(coarse_fit.lattice, [coarse], [coarse.scores])
        fine_map = _fine_map(split, coarse, fitted, axes[:, number])
        fine_maps.append(fine_map)

        # With D = X − PRX, the map is f = P·Rf + D·u = X·u + P(Rf − RX·u).
        pooled_scores = (coarse.scores - fine_map.mean) / fine_map.spread
        offsets.append(pooled_scores - split.curves @ fine_map.direction)
        # Likewise, the component is P·fitted + (f − PRf)·bᵀ = f·bᵀ + P(fitted − Rf·bᵀ).
        residual.subtract(fitted, fine_map.axis)
        smooth = fitted  # it is changed in place, since long curves make it large
        smooth -= np.outer(pooled_scores, fine_map.detail_loading)
        if smooth_by_count:
            smooth += smooth_by_count[-1]
        smooth_by_count.append(smooth)

        errors = residual.errors()
        sample_rmse.append(errors.sample_rmse)
        components.append(
            _field_component(coarse, fine_map, errors, split.scale, is_first=number == 0)
        )
        # The coarse fit stopped by an estimate that is a little high, so fewer may suffice.
        if settings.share and not settings.refit and errors.nmse <= 1 - settings.share:
            break
    del residual
    return PooledFit(
        components=components,
        scale=split.scale,
        gains=coarse_fit.gains,
        sample_rmse=np.array(sample_rmse),
        nodes=split.pools[0].nodes,
        on_nodes=split.on_nodes(np.column_stack([*smooth_by_count, *offsets])),
        directions=np.array([fine_map.direction for fine_map in fine_maps]),
        details=np.array([fine_map.detail_loading for fine_map in fine_maps]),
    )


def _coarse_lattice(split: Split, fine: Lattice, settings: Settings) -> Lattice:
    """Return the lattice of the nodes, each weighted by the sites around it.

    Raise `InputError` if they are too few for the largest radius.
    """
    pools = split.pools
    kept = np.stack([pool.kept for pool in pools]) if len(pools) > 1 else pools[0].kept
    weights = node_weights(split.weighted.weights)
    lattice = replace(pools[0].lattice(fine), kept=kept, weights=weights)
    try:
        settings.require_sites(lattice.n_sites)
    except ValueError as cause:
        raise InputError(
            f"pooling leaves only {lattice.n_sites} blocks as sites: {cause}"
        ) from None
    return lattice


def _node_squares(split: Split) -> float:
    """Return the sum of squares of the centred pooled curves, with each node weighted by itself."""
    weights = split.weighted.weights
    mean = weights @ split.curves / weights.sum()
    return weights @ np.square(split.curves - mean).sum(axis=1)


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
    """Fit SFGDPC to the pooled curves RX, and principal components to the detail X − PRX.

    `fields` are each field's sums over the `nodes`, and each of the `starts` is the same for a map
    of scores. The `fine` lattice supplies only the rule at the edges. The other arguments are those
    of `fit_components`.
    """
    with blas_threads(1):
        split = Split(nodes, fields, settings.center, settings.standardize)
        detail_axes = PrincipalAxes(split.weighted.detail, split.total)
        node_squares = _node_squares(split)
    lattice = _coarse_lattice(split, fine, settings)

    def field_nmse(count: int, coarse_nmse: float) -> float:
        """Estimate the field's NMSE with `count` components, from that of the coarse fit.

        The coarse fit weighs each node by itself, which overstates a rough error.
        """
        taken, _ = detail_axes.first(count)
        detail_left = max(0, split.weighted.detail_squares.sum() - taken.sum())
        left = detail_left + coarse_nmse * node_squares
        return split.scale.first_nmse * left / (split.total or 1)

    pooled_starts = [split.pooled_map(by_field) for by_field in starts]
    coarse_fit = fit_sites(
        rounded(split.curves),
        lattice,
        replace(settings, standardize=False, center=True),  # `Split` has applied the user's
        store=store,
        callback=callback,
        starts=pooled_starts,
        field_nmse=field_nmse,
    )
    with blas_threads(1):
        detail_squares, axes = detail_axes.first(len(coarse_fit.components))
        # A component gets no detail if its axis holds only rounding, or if the axes have run out.
        axes = axes * (detail_squares > NEGLIGIBLE * split.total)
        axes = np.pad(axes, ((0, 0), (0, len(coarse_fit.components))))
        return _join(split, coarse_fit, axes, settings, other_metric)
