"""Bilinear regridding of a whole array."""

import xarray as xr
from xsdba.formatting import update_history

from qdm_ext.cf.attributes import lasting_attrs
from qdm_ext.cf.grids import Place
from qdm_ext.cf.pairing import Pair, pair
from qdm_ext.cf.projections import with_positions
from qdm_ext.cf.series import numeric_array
from qdm_ext.engine.blocks import Result
from qdm_ext.engine.cells import map_cells, model_operand
from qdm_ext.kernels.jit import Array, float_type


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


def regrid(da: xr.DataArray, like: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Interpolate an array bilinearly to another grid, or to stations.

    Parameters
    ----------
    da : xarray.DataArray
        On a regular or Gaussian latitude-longitude grid, or on a curvilinear one with 2-D coordinates.
        A list of stations is paired with the stations of `like` by label, and not interpolated.
    like : xarray.DataArray or xarray.Dataset
        Gives the target's latitudes and longitudes. Its values are not read.

    Returns
    -------
    xarray.DataArray
        `da` on the cells of `like`; lazy if `da` is.

    Notes
    -----
    A missing corner drops out and the other weights are rescaled. The edge value holds for half a cell past the
    outermost centres, and up to the pole on a global grid. Points further out are NaN, with one warning.
    """
    da = numeric_array(da, "da")
    if not isinstance(like, xr.DataArray | xr.Dataset):
        raise ValueError(f"`like` must be an xarray.DataArray or Dataset, not {type(like).__name__}.")
    da, like = with_positions(da), with_positions(like)  # type: ignore[type-var]
    source, target = Place.of(da), Place.of(like)
    if source and target:
        spatial = {*target.dims, *source.dims}
    else:
        spatial = {str(dim) for dim, labels in like.indexes.items() if isinstance(labels[0], str | bytes)}
        if not spatial & set(da.dims):
            role = "like" if source else "da"
            raise ValueError(f"`{role}` has no latitude and longitude. Add them as coordinates named lat and lon.")
    frame = like.coords.to_dataset()
    frame = frame.drop_dims([dim for dim in frame.dims if dim not in (target.dims if source and target else spatial)])
    cells = pair(frame, da, ("like", "da"), [str(dim) for dim in da.dims if dim not in spatial], whole="obs")
    cells.warn_outside()
    out = onto_obs(cells)
    if cells.remap:
        out.attrs["history"] = update_history(cells.note("Values"), da)
    return out
