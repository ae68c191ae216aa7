"""The guards that act on the adjustment factors `af` in training, for ECDFm and the delta changes.

There are three: the cap on ratios from trace amounts, the treatment of an arid tail, and `max_factor`. What each takes
off `af` is stored as a table of "cuts", so that `adjust` can flag the values that it has changed.

A tail is arid where the last node is dry or nearly so. In a desert the bin of that node holds all the rain, and the
node itself is wet or dry by chance. It cannot stand for its bin, which is therefore divided by finer nodes.
"""

import numpy as np
import xarray as xr

from qdm_ext.engine.context import MethodContext, Table
from qdm_ext.kernels.dry import ratio
from qdm_ext.kernels.jit import Array
from qdm_ext.kernels.limits import Flag
from qdm_ext.kernels.samples import Sample
from qdm_ext.rules.ratio_limits import RatioCap

CUT_NAMES = {
    Flag.RATIO_CAP: "cut_by_ratio_cap",
    Flag.ARID_TAIL: "cut_by_arid_tail",
    Flag.MAX_FACTOR: "cut_by_max_factor",
}
"""The table of what each guard took off `af`, in the order in which the guards act."""

# The columns of a table at `tail_nodes`.
LAST_NODE = 0
_PROBE = 1
FINER_NODES = slice(2, None)

_FINER_NODE_COUNT = 12
_PROBE_DEPTH = 2.5
"""How far the probe for aridity lies under the probability 1, in widths of the last bin."""
_BULK_NODES = slice(2, 8)
"""The finer nodes that cover the last bin but for its very top."""
_BULK_WIDTHS = 2 ** (-np.arange(6) / 2)
"""The relative widths of their bins."""


def caps_ratios(context: MethodContext) -> bool:
    """Tell whether training caps the ratios from trace amounts. Variables with dry days have other guards."""
    return bool(RatioCap.of(context)) and not context.dry


def has_arid_tail_guard(context: MethodContext) -> bool:
    """Tell whether training looks for arid tails, which it does for ratios of a variable with dry days."""
    return bool(context.guards and context.dry and context.multiply)


def cut_table(guard: Flag, *, by_quantile: bool) -> dict[str, Table]:
    """Describe the table of what a guard takes off `af`."""
    return {CUT_NAMES[guard]: Table(f"What {guard.name.lower()} took off the factors", "1", by_quantile)}


def record_cut(guard: Flag, af: Array, guarded_af: Array) -> dict[str, Array]:
    """Give the tables that replace `af` by `guarded_af`, and keep the difference."""
    return {"af": guarded_af, CUT_NAMES[guard]: af - guarded_af}


def limit_factors(af: Array, max_factor: float) -> dict[str, Array]:
    """Give the tables that limit `af` to `max_factor`, and keep the difference."""
    if max_factor == np.inf:
        return {"af": af}
    return {"af": np.minimum(af, max_factor), CUT_NAMES[Flag.MAX_FACTOR]: np.maximum(af - max_factor, 0)}


def nonzero_cuts(ds: xr.Dataset) -> tuple[str, ...]:
    """Name the tables of cuts that `adjust` needs to read. A lazy table is named without being computed."""
    names = []
    for name in CUT_NAMES.values():
        if name not in ds:
            continue
        if ds[name].chunks or (np.abs(ds[name].values) > 0).any():
            names.append(name)
    return tuple(names)


def last_bin_edge(nodes: Array) -> float:
    """Give the probability above which the last node is the nearest."""
    if nodes.size > 1:
        return float(nodes[-2:].mean())
    return 0.0


def tail_nodes(nodes: Array) -> Array:
    """Give the last node, a probe below its bin, then nodes that divide that bin ever more finely towards 1."""
    width = 1 - last_bin_edge(nodes)
    probe = max(1 - _PROBE_DEPTH * width, 0.0)
    finer = 1 - width * 2 ** (-(np.arange(_FINER_NODE_COUNT) + 0.5) / 2)
    return np.concatenate([[nodes[-1], probe], finer])


def quantiles_and_tail(sample: Sample, nodes: Array, context: MethodContext) -> tuple[Array, Array]:
    """Give the quantiles (rows, nodes), and those at `tail_nodes`, which are empty without the arid-tail guard."""
    all_nodes = nodes
    if has_arid_tail_guard(context):
        all_nodes = np.concatenate([nodes, tail_nodes(nodes)])
    quantiles = sample.quantiles(all_nodes)  # One call, since a sliding window passes over the series for each.
    return quantiles[:, : nodes.size], quantiles[:, nodes.size :]


def _is_arid(tail: Array, hist_tail: Array, trace: Array) -> Array:
    """Tell the rows (rows,) in which either series has only a trace amount at the probe."""
    return np.asarray(np.minimum(tail[:, _PROBE], hist_tail[:, _PROBE]) < trace)


def tail_tables(context: MethodContext) -> dict[str, Table]:
    """Describe the tables of `refine_arid_tail`."""
    return {
        "tail_af": Table("Finer factors for the last node, where that is dry or nearly so", "1", along="tail"),
        "tail_hist_q": Table("The model's quantiles at those", context.variable.units, along="tail"),
    }


def refine_arid_tail(ref_tail: Array, hist_tail: Array, trace: Array, max_factor: float) -> dict[str, Array]:
    """Give the model's bias and its quantiles at `tail_nodes`. They are NaN in the rows that are not arid."""
    is_arid = _is_arid(ref_tail, hist_tail, trace)[:, None]
    tail_af = np.minimum(ratio(ref_tail, hist_tail), max_factor)
    return {
        "tail_af": np.where(is_arid, tail_af, np.nan),
        "tail_hist_q": np.where(is_arid, hist_tail, np.nan),
    }


def pool_arid_tail(af: Array, sim_tail: Array, hist_tail: Array, trace: Array) -> Array:
    """Give `af` (rows, nodes) with the last factor of arid rows replaced by the model's change over the last bin.

    The top of the bin is left out, so that the record day does not set the change of all the others.
    """
    is_arid = _is_arid(sim_tail, hist_tail, trace)
    sim_total = (sim_tail[is_arid, _BULK_NODES] * _BULK_WIDTHS).sum(axis=1)
    hist_total = (hist_tail[is_arid, _BULK_NODES] * _BULK_WIDTHS).sum(axis=1)
    pooled = af.copy()
    pooled[is_arid, -1] = ratio(sim_total, hist_total)
    return pooled
