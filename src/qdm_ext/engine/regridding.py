"""Regridding of a whole array: by bilinear interpolation, or by area means."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Literal

import xarray as xr
from xsdba.formatting import update_history

from qdm_ext import notices, options
from qdm_ext.cf.attributes import attrs_to_keep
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
    """Pass the values on. The engine has brought them to the target's cells while reading them."""
    outputs["values"][:] = inputs["values"]


def onto_obs(cells: Pair) -> xr.DataArray:
    """Give the model of a pair on the cells of the observations."""
    model = cells.model
    dims = cells.model_dims(model.dims)
    data = model.data
    if cells.remap:
        operands = {"values": model_operand(model, (), cells)}
        results = {"values": Result(dims, {}, float_type(model.dtype))}
        data = map_cells("regrid", _copy, operands, results, cells)["values"].data
    frame = cells.coords("model")
    frame = frame.drop_dims([dim for dim in frame.dims if dim not in dims])
    return xr.DataArray(data, coords=frame.coords, dims=dims, name=model.name, attrs=attrs_to_keep(model, frame))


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
    for dim in da.dims:
        if dim in target and dim not in source:
            raise ValueError(f"The dimension {dim!r} is a part of one grid, and not of the other. Rename it.")
    renames = {}
    if source.keys() != target.keys():
        renames = dict(zip(source, target, strict=True))
    return tuple(renames.get(dim, dim) for dim in map(str, da.dims))


def _describes_grid(name: Hashable, coord: xr.DataArray, grid_dims: Collection[str]) -> bool:
    runs_along_grid = any(dim in grid_dims for dim in coord.dims)
    return runs_along_grid or is_location(name, coord) or "grid_mapping_name" in coord.attrs


def labelled_on_grid(values: xr.Variable, da: xr.DataArray, frame: xr.Dataset) -> xr.DataArray:
    """Give the `values` that `da` has on the grid of `frame` their coordinates and attributes."""
    source = _grid_sizes(da)
    target = _grid_sizes(frame)
    coords = {}
    for name, coord in da.coords.items():
        if not _describes_grid(name, coord, source):
            coords[name] = coord.variable
    for name, coord in frame.coords.items():
        if _describes_grid(name, coord, target):
            coords[name] = coord.variable
    labelled = xr.DataArray(values.data, coords=coords, dims=values.dims, name=da.name)
    return labelled.assign_attrs(attrs_to_keep(da, labelled.coords.to_dataset()))


def _conservative(da: xr.DataArray, like: xr.DataArray | xr.Dataset, source: Place, target: Place) -> xr.DataArray:
    """Give the means of `da` over the cells of another grid, weighted by the areas of overlap."""
    overlap = Links.of_matrix(overlaps(target, source, "like", "da"))
    has_no_source = overlap.starts[1:] == overlap.starts[:-1]
    if has_no_source.any():
        notices.warn(
            f"{has_no_source.sum()} of {has_no_source.size} cells of `like` lie outside the grid of `da`. They are NaN."
        )

    frame = grid_frame(like, target.dims)
    results = {"values": Result(dims_on_grid(da, frame), {}, float_type(da.dtype))}
    margin = Margin(_grid_sizes(da), _grid_sizes(frame), overlap, averages=True)
    operands = {"values": replace(operand(da, ()), gathering=margin)}
    cells = Pair(frame, da, ("like", "da"), ())
    means = map_cells("average", _copy, operands, results, cells)["values"]

    history = update_history("Values averaged by area to the grid of like", da)
    return labelled_on_grid(means, da, frame).assign_attrs(history=history)


def _bilinear(da: xr.DataArray, frame: xr.Dataset, spatial_dims: Collection[str]) -> xr.DataArray:
    """Interpolate to the cells of `frame`, or pair stations by their labels."""
    other_dims = [str(dim) for dim in da.dims if dim not in spatial_dims]
    cells = pair(frame, da, ("like", "da"), other_dims, whole="obs")
    cells.warn_outside()
    regridded = onto_obs(cells)
    if cells.remap:
        regridded.attrs["history"] = update_history(cells.note("Values"), da)
    return regridded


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
    is_conservative = options.one_of("method", method, ("bilinear", "conservative")) == "conservative"
    if is_conservative and isinstance(like, xr.Dataset):
        like = unfolded(like)
    da = with_positions(da)
    like = with_positions(like)  # type: ignore[type-var]
    source = Place.of(da)
    target = Place.of(like)

    if source and target:
        if is_conservative:
            return _conservative(da, like, source, target)
        return _bilinear(da, grid_frame(like, target.dims), {*target.dims, *source.dims})

    station_dims = {str(dim) for dim, labels in like.indexes.items() if isinstance(labels[0], str | bytes)}
    if is_conservative or station_dims.isdisjoint(da.dims):
        role = "like" if source else "da"
        raise ValueError(f"`{role}` has no latitude and longitude. Add them as coordinates named lat and lon.")
    return _bilinear(da, grid_frame(like, station_dims), station_dims)
