"""What `compare` and `validate` return."""

import html
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import xarray as xr

from qdm_ext import options
from qdm_ext.evaluation import tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qdm_ext.evaluation.plots import Evidence


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The result of `compare`.

    Attributes
    ----------
    scores : xarray.Dataset
        Over `method` and the cells: the mean over the folds. A method that failed has NaN.
        ``result["ECDFm"]`` gives one method's. ``scores.sel(method=...)`` does not, as that is a keyword of ``sel``.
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
    _records: dict[str, dict[str, Any]] = field(kw_only=True, default_factory=dict)

    def __getitem__(self, label: str) -> xr.Dataset:
        """Give the scores of one method, per cell."""
        labels = self.scores.indexes["method"].tolist()
        if label not in labels:
            raise KeyError(
                f"There is no method {label!r}.{options.hint(label, labels)} Compared: {options.listed(labels)}."
            )
        return self.scores.sel({"method": label})

    def __iter__(self) -> Iterator[str]:
        return iter(self.scores.indexes["method"].tolist())

    def table(self, units: Literal["auto"] | None = None) -> pd.DataFrame:
        """Give one row per method: each score's absolute value, averaged over folds and cells. Smaller is better.

        Parameters
        ----------
        units : "auto", optional
            Use the units in which the variable is shown, such as mm/d for a flux, and not those of `ref`.

        Returns
        -------
        pandas.DataFrame
            Indexed by method. ``attrs["units"]`` has the units, and ``attrs["significant"]`` lists, for each method,
            the scores that exceed natural variability at the 5 % level.
        """
        return tables.score_table(self.scores.assign(self.fold_scores.data_vars), self._curves, units)

    @property
    def p_values(self) -> pd.DataFrame:
        """How often two samples of one climate would score as badly as each entry of the table. NaN if not tested."""
        return tables.p_table(self.scores, self._curves)

    def plot(
        self,
        kind: str = "summary",
        score: str = "wasserstein",
        *,
        methods: Sequence[str] | str | None = None,
        ax: Any = None,
        **cell: Any,
    ) -> "Figure":
        """Draw the comparison.

        Parameters
        ----------
        kind : {"summary", "quantiles", "seasonal_cycle", "daily_cycle", "scores", "change", "trend", "maps"}
            The curves show each method's held-out error, with its range over folds and cells. "change" and "trend"
            need `sim`. "summary" has the curves, one score and the change.
        score : str, default "wasserstein"
            The score that "summary" and "maps" show.
        methods : str or list of str, optional
            The labels to draw. By default, all.
        ax : matplotlib.axes.Axes, optional
            Draw there. Of several panels it gets the first: for "scores" that of `score`, and for "maps" that of the
            first adjusted method.
        **cell
            Draw one station or cell alone: ``station="Amos"``, or ``lat=46, lon=8``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from qdm_ext.evaluation.plots import draw

        return draw(kind, score, self._evidence, methods, ax, cell)

    @property
    def _evidence(self) -> "Evidence":
        from qdm_ext.evaluation.plots import Evidence

        return Evidence(self.scores.assign(self.fold_scores.data_vars), self._curves, self.scen)

    def _notes(self) -> list[str]:
        return [*tables.legend(self.p_values), *(f"{label} failed: {cause}" for label, cause in self.failures.items())]

    def __repr__(self) -> str:
        table = self.table("auto")
        text = tables.marked(table)
        text.columns = pd.MultiIndex.from_tuples((n, "" if u == "1" else u) for n, u in table.attrs["units"].items())
        return "\n".join([text.to_string(line_width=120, index_names=False, justify="right"), *self._notes()])

    def _repr_html_(self) -> str:
        from qdm_ext.display.style import with_units

        table = self.table("auto")
        text = tables.marked(table).replace(" $", "\N{FIGURE SPACE}", regex=True)
        text.columns = [with_units(name.replace("_", " "), units) for name, units in table.attrs["units"].items()]
        notes = "".join(f"<p>{html.escape(line)}</p>" for line in self._notes())
        return str(text.to_html(border=0, index_names=False)) + notes


class Validation(xr.Dataset):
    """The result of `validate`: a Dataset of scores per cell, which can also tabulate and draw itself."""

    __slots__ = ("_curves",)

    @property
    def scores(self) -> xr.Dataset:
        """The scores, as a plain Dataset."""
        return xr.Dataset(self.data_vars, self.coords, self.attrs)

    @property
    def p_values(self) -> pd.DataFrame:
        """How often two samples of one climate would score as badly as each entry of the table. NaN if not tested."""
        return tables.p_table(self.scores.expand_dims(method=["scen"]), getattr(self, "_curves", None))

    def table(self, units: Literal["auto"] | None = None) -> pd.DataFrame:
        """Give each score's absolute value, averaged over the cells.

        Parameters
        ----------
        units : "auto", optional
            As for `Comparison.table`, whose ``attrs`` it also has.

        Returns
        -------
        pandas.DataFrame
        """
        return tables.score_table(self.scores.expand_dims(method=["scen"]), getattr(self, "_curves", None), units)

    def plot(  # type: ignore[override]
        self, kind: str = "summary", score: str = "wasserstein", *, ax: Any = None, **cell: Any
    ) -> "Figure":
        """Draw the series against the observations.

        Parameters
        ----------
        kind, score, ax, **cell
            As for `Comparison.plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from qdm_ext.evaluation.plots import Evidence, draw

        if not hasattr(self, "_curves"):
            raise ValueError("Only the result of validate itself can be drawn. Select the cells before validating.")
        return draw(kind, score, Evidence(self.scores.expand_dims(method=["scen"]), self._curves), None, ax, cell)
