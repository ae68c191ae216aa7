"""What `compare` and `validate` return."""

import html
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The result of `compare`.

    Attributes
    ----------
    scores : xarray.Dataset
        Over `method` and the cells: the mean over the folds. A method that failed has NaN.
        Select with ``scores.sel({"method": "ECDFm"})``, since `method` is also a keyword of ``sel``.
    fold_scores : xarray.Dataset
        The scores of each `fold`. Biases of opposite sign in two folds cancel in `scores`, and show here.
    scen : dict of str to xarray.DataArray
        The adjusted `sim` of each method; empty without `sim`.
    failures : dict of str to str
        The cause, for each method that failed.
    """

    scores: xr.Dataset
    fold_scores: xr.Dataset
    scen: dict[str, xr.DataArray]
    failures: dict[str, str]
    _curves: xr.Dataset = field(kw_only=True)

    def table(self) -> pd.DataFrame:
        """Give one row per method: each score's absolute value, averaged over folds and cells. Smaller is better.

        Returns
        -------
        pandas.DataFrame
            Indexed by method, with the units in ``attrs["units"]``.
        """
        return score_table(self.scores.assign(self.fold_scores.data_vars))

    def plot(self, kind: str = "summary", score: str = "wasserstein") -> "Figure":
        """Draw the comparison.

        Parameters
        ----------
        kind : {"summary", "quantiles", "seasonal_cycle", "daily_cycle", "scores", "change", "maps"}
            "summary" has a panel for each of the others that applies, maps aside.
        score : str, default "wasserstein"
            The score that "summary" and "maps" show.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from qdm_ext.evaluation.plots import draw

        return draw(kind, score, self.scores, self.table(), self._curves)

    def _failure_lines(self) -> list[str]:
        return [f"{label} failed: {cause}" for label, cause in self.failures.items()]

    def __repr__(self) -> str:
        return "\n".join([self.table().to_string(float_format="{:.3g}".format), *self._failure_lines()])

    def _repr_html_(self) -> str:
        from qdm_ext.display.style import with_units

        table = self.table()
        table.columns = [with_units(name.replace("_", " "), units) for name, units in table.attrs["units"].items()]
        failures = "".join(f"<p>{html.escape(line)}</p>" for line in self._failure_lines())
        return str(table.to_html(float_format="{:.3g}".format, border=0, index_names=False)) + failures


class Validation(xr.Dataset):
    """The result of `validate`: a Dataset of scores per cell, which can also tabulate and draw itself."""

    __slots__ = ("_curves",)

    @property
    def scores(self) -> xr.Dataset:
        """The scores, as a plain Dataset."""
        return xr.Dataset(self.data_vars, self.coords, self.attrs)

    def table(self) -> pd.DataFrame:
        """Give each score's absolute value, averaged over the cells.

        Returns
        -------
        pandas.DataFrame
        """
        return score_table(self.scores.expand_dims(method=["scen"]))

    def plot(self, kind: str = "summary", score: str = "wasserstein") -> "Figure":  # type: ignore[override]
        """Draw the series against the observations.

        Parameters
        ----------
        kind, score : str
            As for `Comparison.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from qdm_ext.evaluation.plots import draw

        if not hasattr(self, "_curves"):
            raise ValueError("Only the result of validate itself can be drawn. Select the cells before validating.")
        return draw(kind, score, self.scores.expand_dims(method=["scen"]), self.table(), self._curves)


def score_table(scores: xr.Dataset) -> pd.DataFrame:
    """Average the absolute value of each score over everything but `method`."""
    means = {name: abs(score).mean([dim for dim in score.dims if dim != "method"]) for name, score in scores.items()}
    table = pd.DataFrame({name: mean.values for name, mean in means.items()}, scores.indexes["method"])
    table.attrs["units"] = {name: score.attrs["units"] for name, score in scores.items()}
    return table
