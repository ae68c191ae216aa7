"""Regridding of a whole array: by bilinear interpolation, or by area means."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, Literal

import xarray as xr
from xsdba.formatting import update_history

from qdm_ext import notices, options
from qdm_ext.cf.attributes import lasting_attrs
from qdm_ext.cf.bounds import unfolded
from qdm_ext.cf.grids import Place, is_location
from qdm_ext.cf.overlaps import overlaps
from qdm_ext.cf.pairing import Pair, pair
from qdm_ext.cf.projections import with_positions
from qdm_ext.cf.series import numeric_array
from qdm_ext.engine.blocks import Margin, Result
from qdm_ext.engine.cells import map_cells, model_operand, operand
from qdm_ext.kernels.jit import Array, float_type
from qdm_ext.kernels.links import Links


def _copy(inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
    outputs["values"][:] = inputs["values"]


def onto_obs(cells: Pair) -> xr.DataArray:
    """Give the model of a pair on the cells of the observations."""
    da = cells.model
    dims = cells.model_dims(da.dims)
    data = da.data
    if cells.remap:
        results = {"values": Result(dims, {}, float_type(da.dtype))}
        data = map_cells("regrid", _copy, {"values": model_operand(da, (), cells)}, results, cells)["values"].data
    coords = cells.coords("model")
    coords = coords.drop_dims([dim for dim in coords.dims if dim not in dims])
    return xr.DataArray(data, coords.coords, dims, da.name, lasting_attrs(da, coords))


def grid_frame(like: xr.DataArray | xr.Dataset, dims: Collection[str]) -> xr.Dataset:
    """Give the coordinates of some dimensions alone, with the scalar ones."""
    frame = like.coords.to_dataset()
    return frame.drop_dims([dim for dim in frame.dims if dim not in dims])


def _grid_sizes(obj: xr.DataArray | xr.Dataset) -> dict[str, int]:
    place = Place.of(obj)
    assert place is not None
    return dict(zip(place.dims, place.shape, strict=True))


def dims_on_grid(da: xr.DataArray, frame: xr.Dataset) -> tuple[str, ...]:
    """Give the dimensions that `da` has once it is on the grid of `frame`."""
    source = _grid_sizes(da)
    target = _grid_sizes(frame)
    if taken := [dim for dim in da.dims if dim in target and dim not in source]:
        raise ValueError(f"The dimension {taken[0]!r} is a part of one grid, and not of the other. Rename it.")
    names = dict(zip(source, target, strict=True)) if source.keys() != target.keys() else {}
    return tuple(names.get(str(dim), str(dim)) for dim in da.dims)


def labelled_on_grid(values: xr.Variable, da: xr.DataArray, frame: xr.Dataset) -> xr.DataArray:
    """Give the `values` that `da` has on the grid of `frame` their coordinates and attributes."""

    def of_grid(name: Any, coord: xr.DataArray, spatial: Collection[str]) -> bool:
        return bool(set(coord.dims) & set(spatial) or is_location(name, coord) or "grid_mapping_name" in coord.attrs)

    source = _grid_sizes(da)
    target = _grid_sizes(frame)
    coords = {name: coord.variable for name, coord in da.coords.items() if not of_grid(name, coord, source)}
    coords |= {name: coord.variable for name, coord in frame.coords.items() if of_grid(name, coord, target)}
    out = xr.DataArray(values.data, coords, values.dims, da.name)
    return out.assign_attrs(lasting_attrs(da, out.coords.to_dataset()))


def _averaged_onto(da: xr.DataArray, frame: xr.Dataset, overlap: Links) -> xr.DataArray:
    """Give the means of `da` over the cells of another grid, by their `overlap`."""
    results = {"values": Result(dims_on_grid(da, frame), {}, float_type(da.dtype))}
    margin = Margin(_grid_sizes(da), _grid_sizes(frame), overlap, averages=True)
    operands = {"values": replace(operand(da, ()), gathering=margin)}
    means = map_cells("average", _copy, operands, results, Pair(frame, da, ("like", "da"), ()))["values"]
    return labelled_on_grid(means, da, frame)


def _conservative(da: xr.DataArray, like: xr.DataArray | xr.Dataset, source: Place, target: Place) -> xr.DataArray:
    overlap = Links.of_matrix(overlaps(target, source, "like", "da"))
    if outside := int((overlap.starts[1:] == overlap.starts[:-1]).sum()):
        notices.warn(
            f"{outside} of {overlap.starts.size - 1} cells of `like` lie outside the grid of `da`. They are NaN."
        )
    out = _averaged_onto(da, grid_frame(like, target.dims), overlap)
    return out.assign_attrs(history=update_history("Values averaged by area to the grid of like", da))


def regrid(
    da: xr.DataArray, like: xr.DataArray | xr.Dataset, method: Literal["bilinear", "conservative"] = "bilinear"
) -> xr.DataArray:
    """Bring an array to another grid, or to stations.

    Parameters
    ----------
    da : xarray.DataArray
        On a regular or Gaussian latitude-longitude grid, or on a curvilinear one with 2-D coordinates.
        A list of stations is paired with the stations of `like` by label, and not interpolated.
    like : xarray.DataArray or xarray.Dataset
        Gives the target's latitudes and longitudes. Its values are not read.
    method : {"bilinear", "conservative"}
        Interpolate, or average by area over the valid cells, which needs two grids.

    Returns
    -------
    xarray.DataArray
        `da` on the cells of `like`; lazy if `da` is.

    Notes
    -----
    In interpolation, a missing corner drops out and the other weights are rescaled. The edge value holds for half a
    cell past the outermost centres, and up to the pole on a global grid. Points further out are NaN, with one warning.

    In averaging, cells end at their bounds, which a Dataset can hold, or else halfway between centres and at the poles.
    A cell that is partly covered is the mean of that part.
    """
    da = numeric_array(da, "da")
    if not isinstance(like, xr.DataArray | xr.Dataset):
        raise ValueError(f"`like` must be an xarray.DataArray or Dataset, not {type(like).__name__}.")
    averages = options.one_of("method", method, ("bilinear", "conservative")) == "conservative"
    if averages and isinstance(like, xr.Dataset):
        like = unfolded(like)
    da, like = with_positions(da), with_positions(like)  # type: ignore[type-var]
    source, target = Place.of(da), Place.of(like)
    if source and target and averages:
        return _conservative(da, like, source, target)
    if source and target:
        spatial = {*target.dims, *source.dims}
    else:
        spatial = {str(dim) for dim, labels in like.indexes.items() if isinstance(labels[0], str | bytes)}
        if averages or not spatial & set(da.dims):
            role = "like" if source else "da"
            raise ValueError(f"`{role}` has no latitude and longitude. Add them as coordinates named lat and lon.")
    frame = grid_frame(like, target.dims if source and target else spatial)
    cells = pair(frame, da, ("like", "da"), [str(dim) for dim in da.dims if dim not in spatial], whole="obs")
    cells.warn_outside()
    out = onto_obs(cells)
    if cells.remap:
        out.attrs["history"] = update_history(cells.note("Values"), da)
    return out
