"""The table of scores: its numbers, the units that it is shown in, and its text."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qdm_ext import options
from qdm_ext.evaluation.scores import LONG_NAMES, OWN_UNITS
from qdm_ext.evaluation.statistics import LEVEL

_MARK = "*"
KEY = f"{_MARK} Further from the observations than natural variability explains (5 % level)."


def as_shown(scores: xr.Dataset, curves: xr.Dataset) -> xr.Dataset:
    """Take the scores that have the units of the variable to those in which it is shown. All are differences."""
    units, scale, _ = curves.attrs["shown"]
    own = [n for n, score in scores.items() if n not in OWN_UNITS and score.attrs["units"] == curves.attrs["units"]]
    return scores.assign(
        {name: scores[name].copy(data=scores[name].data * scale).assign_attrs(units=units) for name in own}
    )


def p_table(scores: xr.Dataset, curves: xr.Dataset | None) -> pd.DataFrame:
    """Give the p-value of each method and score, NaN where there is none."""
    known = curves["p_value"].transpose("method", "score").to_pandas() if curves and "p_value" in curves else None
    return pd.DataFrame(known, scores.indexes["method"], list(scores.data_vars), float)


def score_table(scores: xr.Dataset, curves: xr.Dataset | None, units: Any) -> pd.DataFrame:
    """Average the absolute value of each score over everything but `method`."""
    if units is not None:
        options.one_of("units", units, ["auto"])
        if curves is None:
            raise ValueError(
                "Only the result of validate itself knows its variable. Select the cells before validating."
            )
        scores = as_shown(scores, curves)
    means = {name: abs(score).mean([dim for dim in score.dims if dim != "method"]) for name, score in scores.items()}
    table = pd.DataFrame({name: mean.values for name, mean in means.items()}, scores.indexes["method"])
    table.attrs["units"] = {name: score.attrs["units"] for name, score in scores.items()}
    significant = p_table(scores, curves) <= LEVEL
    table.attrs["significant"] = {label: list(row.index[row]) for label, row in significant.iterrows()}
    return table


def _number(value: float, typical: float) -> str:
    """Write a score with three digits. One that is minute beside the `typical` distance needs no exponent."""
    if np.isnan(value):
        return "–"
    if value < 1e-4 and typical >= 0.01:
        return "0" if value < 1e-9 * min(typical, 1) else "<0.0001"
    return f"{value:.0f}" if 100 <= value < 1e6 else f"{value:.3g}"


def marked(table: pd.DataFrame) -> pd.DataFrame:
    """Write the table as text, with a mark on what exceeds natural variability."""
    flagged, typical = table.attrs["significant"], table["wasserstein"].median()
    rows = [
        [
            _number(value, typical if name in LONG_NAMES else 0) + (_MARK if name in flagged[label] else " ")
            for name, value in row.items()
        ]
        for label, row in table.iterrows()
    ]
    return pd.DataFrame(rows, table.index, table.columns)


def as_csv(table: pd.DataFrame) -> str:
    """Write the table, with the units of the variable and each method's marked scores in two last columns."""
    marks = [" ".join(table.attrs["significant"][label]) for label in table.index]
    return str(table.assign(units=table.attrs["units"]["wasserstein"], significant=marks).to_csv(lineterminator="\n"))


def legend(p_values: pd.DataFrame) -> list[str]:
    """Explain the mark, if any score was tested."""
    untested = [name.replace("_", " ") for name in p_values.columns[p_values.isna().all()]]
    line = KEY.replace("(", "(a permutation test on whole years, ")
    line += " A trained method is allowed more, since its training years vary by chance too." * (len(p_values) > 1)
    return [line + f" Not tested: {options.listed(untested)}." * bool(untested)] * (len(untested) < p_values.shape[1])
