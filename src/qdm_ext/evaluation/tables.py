"""The table of scores: its numbers, the units that it is shown in, and its text."""

import numpy as np
import pandas as pd
import xarray as xr

from qdm_ext import options
from qdm_ext.evaluation.permutation import SIGNIFICANCE_LEVEL
from qdm_ext.evaluation.scores import FIXED_UNITS, LONG_NAMES

MARK = "*"
_MARK_MEANING = f"{MARK} Further from the observations than natural variability explains"
KEY = f"{_MARK_MEANING} (5 % level)."


def mean_by_method(score: xr.DataArray) -> xr.DataArray:
    """Average over everything but `method`."""
    return score.mean([dim for dim in score.dims if dim != "method"])


def as_shown(scores: xr.Dataset, curves: xr.Dataset) -> xr.Dataset:
    """Take the scores that have the units of the variable to those in which it is shown. All are differences."""
    shown = curves.attrs["shown"]
    converted = {}
    for name, score in scores.items():
        if name not in FIXED_UNITS and score.attrs["units"] == curves.attrs["units"]:
            converted[name] = score.copy(data=score.data * shown.scale).assign_attrs(units=shown.units)
    return scores.assign(converted)


def p_table(scores: xr.Dataset, curves: xr.Dataset | None) -> pd.DataFrame:
    """Give the p-value of each method and score, NaN where there is none."""
    tested = None
    if curves is not None and "p_value" in curves:
        tested = curves["p_value"].transpose("method", "score").to_pandas()
    return pd.DataFrame(tested, index=scores.indexes["method"], columns=list(scores.data_vars), dtype=float)


def score_table(scores: xr.Dataset, curves: xr.Dataset | None, units: str | None) -> pd.DataFrame:
    """Average the absolute value of each score over everything but `method`."""
    if units is not None:
        options.one_of("units", units, ["auto"])
        if curves is None:
            raise ValueError(
                "Only the result of validate itself knows its variable. Select the cells before validating."
            )
        scores = as_shown(scores, curves)
    columns = {name: mean_by_method(abs(score)).values for name, score in scores.items()}
    table = pd.DataFrame(columns, index=scores.indexes["method"])
    table.attrs["units"] = {name: score.attrs["units"] for name, score in scores.items()}
    is_significant = p_table(scores, curves) <= SIGNIFICANCE_LEVEL
    table.attrs["significant"] = {label: list(row.index[row]) for label, row in is_significant.iterrows()}
    return table


def _format_score(value: float, typical: float) -> str:
    """Write a score with three digits. One that is minute beside the `typical` distance needs no exponent."""
    if np.isnan(value):
        return "–"
    if value < 1e-4 and typical >= 0.01:
        is_rounding_error = value < 1e-9 * min(typical, 1)
        return "0" if is_rounding_error else "<0.0001"
    if 100 <= value < 1e6:
        return f"{value:.0f}"
    return f"{value:.3g}"


def marked(table: pd.DataFrame) -> pd.DataFrame:
    """Write the table as text, with a mark on what exceeds natural variability."""
    typical_distance = table["wasserstein"].median()
    rows = []
    for label, scores in table.iterrows():
        row = []
        for name, value in scores.items():
            typical = typical_distance if name in LONG_NAMES else 0  # The user's scores may have any size.
            mark = MARK if name in table.attrs["significant"][label] else " "
            row.append(_format_score(value, typical) + mark)
        rows.append(row)
    return pd.DataFrame(rows, index=table.index, columns=table.columns)


def as_csv(table: pd.DataFrame) -> str:
    """Write the table, with the units of the variable and each method's marked scores in two last columns."""
    significant = [" ".join(table.attrs["significant"][label]) for label in table.index]
    table = table.assign(units=table.attrs["units"]["wasserstein"], significant=significant)
    return str(table.to_csv(lineterminator="\n"))


def legend(p_values: pd.DataFrame) -> list[str]:
    """Explain the mark, if any score was tested."""
    untested = [name.replace("_", " ") for name in p_values.columns[p_values.isna().all()]]
    if len(untested) == len(p_values.columns):
        return []
    line = f"{_MARK_MEANING} (a permutation test on whole years, 5 % level)."
    if len(p_values) > 1:
        line += " A trained method is allowed more, since its training years vary by chance too."
    if untested:
        line += f" Not tested: {options.listed(untested)}."
    return [line]
