"""Write a result a field at a time, as netCDF or Zarr."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from .._runtime.atomic import require_room
from .netcdf_file import CHUNK_SIDE, NetcdfDraft, writing_netcdf
from .output import Output
from .records import padded
from .schema import Record, attributes_of, is_listed, outward, planes_of, variables_of
from .zarr_store import ZarrDraft, writing_zarr

_SMALL_VARIABLES = 50_000


def check_room(output: Output, frame: xr.Dataset, copies: int) -> None:
    """Refuse a job whose result would not fit, even if it has one component and compresses well."""
    n_cells = frame["row_rank"].size * frame["col_rank"].size
    size = _SMALL_VARIABLES + 8 * n_cells * frame.sizes.get("field", 1)
    require_room(output.path, copies * size, largest_file=0 if output.format == "zarr" else size)


def _put_lazy(
    draft: NetcdfDraft | ZarrDraft, field: tuple[int, ...], grids: dict[str, Any], client: Any
) -> None:
    """All at once, since they come from the same work."""
    import dask  # it is optional

    if isinstance(draft, ZarrDraft):
        puts = [put for name in grids for put in draft.delayed_puts(name, field, grids[name])]
        if all(dask.compute(*puts, scheduler=client)):
            return
    n_rows = grids["scores"].shape[-2]
    for top in range(0, n_rows, CHUNK_SIDE):
        strip = ..., slice(top, min(top + CHUNK_SIDE, n_rows)), slice(None)
        parts = dask.compute(*(grid[strip] for grid in grids.values()), scheduler=client)
        for name, values in zip(grids, parts, strict=True):
            draft.put(name, (*field, *strip), values)


def _put_records(
    draft: NetcdfDraft | ZarrDraft, frame: xr.Dataset, records: Iterable[Record], client: Any
) -> None:
    places = (
        [(number,) for number in range(frame.sizes["field"])] if "field" in frame.dims else [()]
    )
    for field, record in zip(places, records, strict=True):
        lazy = {}
        for name, values in padded(record, frame).items():
            if hasattr(values, "dask"):
                lazy[name] = values
            else:
                draft.put(name, (*field, ...), values)
        if lazy:
            _put_lazy(draft, field, lazy, client)


def write_result(
    output: Output, frame: xr.Dataset, records: Iterable[Record], client: Any = None
) -> None:
    """Dask arrays in the records are computed by `client`."""
    if is_listed(inner := frame) and inner.col_dim in inner.dims:
        frame = outward(inner)
        shapes = {n: [frame.sizes[dim] for dim in v.dims] for n, v in variables_of(frame).items()}
        records = (
            {n: v.reshape(shapes[n]) for n, v in padded(one, inner).items()} for one in records
        )
    if output.format == "zarr":
        with writing_zarr(output, frame) as store:
            _put_records(store, frame, records, client)
        return
    with writing_netcdf(output, frame) as file:
        for name, variable in variables_of(frame).items():
            dims = ("field",) * ("field" in frame.dims) + variable.dims
            attributes = attributes_of(variable, frame) | planes_of(frame, dims)
            sizes = {dim: frame.sizes[dim] for dim in dims}
            file.add(name, sizes, variable.dtype, attributes, sliced_along=("field", "component"))
        _put_records(file, frame, records, client)
