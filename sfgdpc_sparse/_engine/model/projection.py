"""Keep a fit's scores, and find the loadings that best rebuild other curves at its sites.

This is one loading update, C = G⁺Z, for the design G of all the components together.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.exceptions import InputError
from ..._base.floats import power_of_two
from ..._base.types import Array
from ..sites.arrays import kept_sites
from ..sites.lattice import Lattice
from ..sites.subgrids import Subgrids
from .blocks import Block, LocalBlocks
from .components import Component, Fit
from .errors import with_errors
from .factored_design import centred, component_columns, design_triangle, with_coefficients
from .loading_update import truncated_svd
from .scale import Scale


def projected(model: Fit, values: Array, other_metric: Array | None = None) -> Fit:
    """Return the fit of the model's scores to the (n1, n2, m) `values`, or to a stack of those.

    They are on the model's grid, in the basis in which the loss is a plain sum of squares. Each
    curve is whole, or all NaN. Sites that the model lacks are ignored. A site that the values lack
    gets a weight of 0, so it keeps its score, which its neighbours need.
    """
    lattice, values = _with_absent_sites_weightless(model.lattice, values)
    site_weights = model.site_weights if lattice is model.lattice else lattice.weight_grid()
    working, scale = _in_working_units(lattice, values, model.params)
    cores = checks.core_count(model.params.get("n_jobs"))
    triangle = design_triangle(lattice, model.components, working, cores)
    del working

    largest_squares = max(np.square(component.scores).sum() for component in model.components)
    penalty = float(model.params.get("ridge", 0)) * largest_squares
    svd = truncated_svd([triangle], lattice.n_sites, penalty)
    coefficients = svd.inverse @ svd.projected * scale.columns
    coefficients[-1] += scale.means

    fit = Fit(
        lattice=lattice,
        components=_components_for(model, coefficients, triangle),
        column_weights=scale.column_weights,
        site_mse=np.empty(0),
        params=model.params | fixed_count(model),
        orientation=model.orientation,
        site_weights=site_weights,
    )
    return with_errors(fit, values, other_metric)


def _with_absent_sites_weightless(lattice: Lattice, values: Array) -> tuple[Lattice, Array]:
    """Give the sites that have no values a weight of 0, and zeros for values."""
    present = kept_sites(values)[lattice.kept]
    weights = lattice.weights if len(lattice.weights) else np.ones(lattice.n_sites)
    weights = weights * present
    if not weights.any():
        raise InputError("the data has no values at the model's sites")
    if present.all():
        return lattice, values
    return replace(lattice, weights=weights / weights.mean()), np.nan_to_num(values)


def _in_working_units(
    lattice: Lattice, values: Array, params: dict[str, Any]
) -> tuple[Array, Scale]:
    """Return the (N, m) curves centred and scaled as in a fit, and that scale."""
    subgrids = Subgrids(lattice)
    packed = subgrids.pack(values[lattice.kept].astype(np.float64, copy=False))
    blocks = LocalBlocks(Block(subgrids, packed))
    scale = Scale.normalise(blocks, center=True, standardize=params.get("standardize", False))
    return subgrids.unpack(packed), scale


def _components_for(model: Fit, coefficients: Array, triangle: Array) -> list[Component]:
    """Split C among the components, so that each after the first adds curves of mean 0."""
    means, factor = centred(triangle)
    factor = factor / np.sqrt(max(1, model.lattice.n_sites - 1))
    components = with_coefficients(model.components, coefficients)
    all_columns = component_columns(components)
    offsets = [means[columns] @ coefficients[columns] for columns in all_columns]
    intercepts = [coefficients[-1] + sum(offsets[1:]), *(-offset for offset in offsets[1:])]

    split = []
    for component, columns, intercept in zip(components, all_columns, intercepts, strict=True):
        loadings = component.loadings / power_of_two(np.abs(component.loadings).max())
        spread = np.linalg.norm(factor[:, columns[: len(loadings)]] @ loadings)
        amplification = float(np.linalg.norm(loadings) / spread) if spread else 1.0
        split.append(replace(component, intercept=intercept, amplification=amplification))
    return split


def fixed_count(model: Fit) -> dict[str, object]:
    """Return the arguments that state the number of components, if the model's were a rule."""
    count: dict[str, object] = {"n_components": len(model.components)}
    if model.gains is not None:  # "auto" fits the components together
        count["refit"] = True
    return count
