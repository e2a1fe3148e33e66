"""Give the modes of a result the data's coordinates and dates.

Each field has its own modes, unless the fields share their loadings. They then share their series
too, and only their patterns differ. `ResultModes` works in the engine's two steps, so that a file
can be written a field at a time. `modes` gathers them into a Dataset, or builds that lazily.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..._base import checks
from ..._base.types import Array
from ..._engine.model.components import Fit
from ..._engine.model.modes import ModeCoefficients, find_modes, mode_count, mode_patterns
from ..input.coordinates import grid_mapping_of
from .described import description_of, labelled_frame
from .model_file import basis_of, stacked_fit
from .picking import only_field
from .reading import ResultLike, field_index, open_result
from .records import to_fit
from .schema import is_listed, mesh_attributes, params_of

_MEANINGS = {
    "patterns": "pattern, of mean 0 and mean square 1",
    "series": "series that multiplies the pattern",
    "shares": "share of the variance between sites",
    "mean": "mean of the rebuilt curves over the sites",
}


class ResultModes:
    """The modes of a normalised result. Nothing is computed until it is asked for.

    With a `number`, they are those of that field alone. If the fields share their loadings, it
    still has the series of all.

    Attributes
    ----------
    sites : Sites
        Where the patterns lie.
    dims : dict
        The dimensions of each variable in a Dataset of the modes.
    """

    def __init__(self, result: xr.Dataset, number: int | None = None) -> None:
        self._all_fields = result
        if number is not None:
            result = only_field(result, number)
        self._result = result
        # The result may be lazy, and `description_of` would read these two grids whole.
        self._description = description_of(
            result.drop_vars(["weights", "mean_curve"], errors="ignore")
        )
        self._cores = checks.core_count(params_of(result).get("n_jobs"))
        self._n_fields = result.sizes.get("field", 1)
        self._last_fit: tuple[int, Fit] | None = None

        description = self._description
        self.sites = description.sites
        leading = ("field",) if "field" in result.dims else ()
        site_dims = description.sites.dims[:1] if is_listed(result) else description.sites.dims
        # The periods of a record follow one another along its dates.
        before_curve = () if description.curve.owners is not None else leading
        self.dims = {
            "patterns": (*leading, "mode", *site_dims),
            "series": (*before_curve, "mode", description.curve.dim),
            "shares": (*leading, "mode"),
            "mean": (*before_curve, description.curve.dim),
        }

    @property
    def most_modes(self) -> int:
        """A bound on the number of modes, which needs no values."""
        sizes = self._result.sizes
        n_slots = sizes.get("slot") or sizes["row_offset"] * sizes["col_offset"]
        n_columns = sizes["component"] * (n_slots + bool(self._result.attrs.get("pooled")))
        return min(n_columns, sizes["coefficient"])

    def _field(self, number: int) -> xr.Dataset:
        return self._result.isel(field=number, missing_dims="ignore")

    def _fit(self, number: int) -> Fit:
        """Return a field's fit. The last is kept, since both steps need it."""
        if self._last_fit is None or self._last_fit[0] != number:
            self._last_fit = (
                number,
                to_fit(self._field(number).drop_vars("mean_curve", errors="ignore").compute()),
            )
        return self._last_fit[1]

    def coefficients(self) -> list[ModeCoefficients]:
        """Return each field's modes, but for their patterns."""
        if self._result.attrs.get("shared"):
            fit = stacked_fit(self._all_fields.compute())
            return [find_modes(fit, basis_of(self._field(0)), self._cores)] * self._n_fields
        return [
            find_modes(self._fit(number), basis_of(self._field(number)), self._cores)
            for number in range(self._n_fields)
        ]

    def patterns(self, number: int, found: ModeCoefficients, count: int) -> Array:
        """Return a field's first `count` patterns, with NaN for any that it lacks."""
        fit = self._fit(number)
        grid = mode_patterns(fit, found.first(count).of_design, self._cores)
        return _padded(np.moveaxis(fit.as_given(grid, first_axis=0), -1, 0), count, np.nan)

    def small_variables(self, by_field: list[ModeCoefficients], count: int) -> dict[str, Array]:
        """Return the series, the shares and the mean of all fields."""
        series = []
        means = []
        for number, found in enumerate(by_field):
            field = self._field(number)
            functions = basis_of(field)
            curves = np.vstack([found.series[:count], found.mean])
            if functions is not None:
                curves = curves @ functions.T
                curves[-1] += field["basis_offset"].values[: len(functions)]
            series.append(_padded(curves[:-1], count, np.nan))
            means.append(curves[-1])
        shares = np.array([_padded(found.shares[:count], count, 0) for found in by_field])
        join = np.stack if "field" in self.dims["series"] else partial(np.concatenate, axis=-1)
        return {
            "series": join(series),
            "shares": shares if "field" in self.dims["shares"] else shares[0],
            "mean": join(means),
        }

    def frame(self, count: int) -> xr.Dataset:
        """Return the coordinates and attributes of a Dataset of so many modes."""
        description = self._description
        coords = dict(description.sites.grid.variables)
        stamps = description.curve.stamps
        if stamps is not None:
            coords[description.curve.dim] = xr.Variable(
                description.curve.dim, stamps.values, stamps.attrs
            )
        if description.labels is not None:
            coords["field"] = description.labels
        coords["mode"] = xr.Variable("mode", np.arange(1, count + 1), {"long_name": "mode"})
        return labelled_frame(description, coords, f"modes of {description.name}")

    def sizes(self, name: str, count: int) -> dict[str, int]:
        """Return the length of each dimension of a variable."""
        description = self._description
        sizes = dict(zip(description.sites.dims, description.sites.shape, strict=True))
        sizes |= {"field": self._n_fields, "mode": count}
        sizes[description.curve.dim] = len(description.curve.positions)
        return {dim: sizes[dim] for dim in self.dims[name]}

    def attrs(self, name: str) -> dict[str, str]:
        """Return the attributes of a variable."""
        attrs = {"long_name": _MEANINGS[name]}
        units = self._description.attrs.get("units")
        if units and name in ("series", "mean"):
            attrs["units"] = units
        if name == "patterns":
            attrs |= mesh_attributes(self._result)
            grid_mapping = grid_mapping_of(self._description.sites.grid.coords)
            attrs |= {"grid_mapping": grid_mapping} if grid_mapping else {}
        return attrs

    def by_field(self, found: list[ModeCoefficients], count: int) -> Iterator[tuple[Any, Array]]:
        """Yield each field's slices of the variable "patterns", and its values there."""
        dims = self.dims["patterns"]
        for number, of_field in enumerate(found):
            place = [slice(number, number + 1) if dim == "field" else slice(None) for dim in dims]
            patterns = self.patterns(number, of_field, count)
            yield tuple(place), patterns[None] if "field" in dims else patterns

    def arrays(self, found: list[ModeCoefficients], count: int) -> dict[str, Array]:
        """Return all the variables, for all fields at once."""
        patterns = [values for _, values in self.by_field(found, count)]
        stacked = np.concatenate(patterns) if len(patterns) > 1 else patterns[0]
        return self.small_variables(found, count) | {"patterns": stacked}

    def dataset(self, arrays: dict[str, Any], count: int) -> xr.Dataset:
        variables = {name: (self.dims[name], arrays[name], self.attrs(name)) for name in self.dims}
        return self.frame(count).assign(variables)


def _padded(values: Array, count: int, fill: float) -> Array:
    """Lengthen the first axis to `count`."""
    if len(values) == count:
        return values
    return np.concatenate([values, np.full((count - len(values), *values.shape[1:]), fill)])


def count_of(n_modes: Any, by_field: list[ModeCoefficients]) -> int:
    """Check the user's `n_modes` against the field that has the most."""
    return mode_count(n_modes, max(len(found.shares) for found in by_field))


def _computed_arrays(
    result: xr.Dataset, number: int | None, n_modes: Any, count: int | None = None
) -> dict[str, Array]:
    """Return all the variables of the modes: as many as `n_modes` asks for, or exactly `count`."""
    source = ResultModes(result, number)
    found = source.coefficients()
    if count is None:
        count = count_of(n_modes, found)
    return source.arrays(found, count)


def _lazy_arrays(result: xr.Dataset, number: int | None, count: int) -> dict[str, Any]:
    """Return the variables as Dask arrays. One task finds the modes of each set of loadings."""
    import dask
    import dask.array as da

    # Each part is a result, and the number of the one field that is wanted of it, if any.
    parts = [(result, number)]
    if "field" in result.dims and not result.attrs.get("shared"):
        numbers = range(result.sizes["field"]) if number is None else [number]
        parts = [(only_field(result, each), None) for each in numbers]
    pieces: dict[str, list[Any]] = {name: [] for name in _MEANINGS}
    for part, wanted in parts:
        source = ResultModes(part, wanted)
        needed = part.drop_vars("mean_curve", errors="ignore")
        arrays = dask.delayed(_computed_arrays, pure=False)(needed, wanted, None, count)
        for name, of_name in pieces.items():
            shape = tuple(source.sizes(name, count).values())
            of_name.append(da.from_delayed(arrays[name], shape, float))
    dims = ResultModes(result).dims
    return {
        name: da.concatenate(pieces[name], axis=0 if "field" in dims[name] else -1)
        for name in pieces
    }


def modes(result: ResultLike, n_modes: int | None = None, *, field: Any = None) -> xr.Dataset:
    """Find the patterns and the series that make up a result's rebuilt curves.

    The scores are a code that the loadings decode, so they cannot be read as a map. The modes can:
    they are the EOFs of the rebuilt curves. With any weights, they are the weighted EOFs.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result of `decompose`, `project`, `transform` or ``sfgdpc fit``. If it is lazy, so are its
        modes.
    n_modes : int, optional
        Keep only the first modes; by default, all.
    field : label or index, optional
        Give only this field of a result that was split; by default, all. With shared loadings, its
        modes are still those of all fields together.

    Returns
    -------
    xarray.Dataset
        ``patterns`` on the data's sites, with a weighted mean of 0 and a mean square of 1;
        ``series`` at the data's dates, in its units; ``shares`` of the data's variance between
        sites; and the ``mean`` over the sites. The mean plus the sum of the patterns times their
        series is the rebuilt data, or its anomalies. A mode that a field lacks is NaN.

    See Also
    --------
    SFGDPC.modes : The same for an estimator.
    """
    with open_result(result) as opened:
        number = None if field is None else field_index(opened, field)
        source = ResultModes(opened, number)
        if opened["scores"].chunks is None:
            arrays = _computed_arrays(opened, number, n_modes)
        else:
            arrays = _lazy_arrays(opened, number, mode_count(n_modes, source.most_modes))
        dataset = source.dataset(arrays, count=arrays["shares"].shape[-1])
        was_picked = isinstance(result, xr.Dataset) and "field" not in result.dims
        if "field" in dataset.dims and (was_picked or field is not None):
            dataset = dataset.squeeze("field")
        return dataset if isinstance(result, xr.Dataset) else dataset.load()
