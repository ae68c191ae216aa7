"""What `compare` returns for Datasets.

What `compare` and `validate` return.
"""

import html
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, Self

import pandas as pd
import xarray as xr

from qdm_ext import options
from qdm_ext.api.adjust import merged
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
        from qdm_ext.plotting.style import with_units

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


if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SCORE = "correlation_error"
_MEANING = "Absolute error in Spearman's correlation between variables, mean over pairs and months"


def _side_by_side(tables: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([table.add_prefix(f"{name}_") for name, table in tables.items()], axis=1)


@dataclass(frozen=True, repr=False, eq=False)
class JointComparison(Comparison):
    """A comparison of several variables. Each score has its variable's name in front, and `scen` holds Datasets.

    Attributes
    ----------
    variables : dict of str to Comparison
        That of each variable.
    correlations : xarray.DataArray
        The absolute error in Spearman's correlation, over `method`, `fold`, the cells and each `pair` of variables.
    """

    variables: dict[Any, Comparison] = field(kw_only=True)
    correlations: xr.DataArray = field(kw_only=True)

    @classmethod
    def of(cls, each: dict[Any, Comparison], errors: xr.DataArray) -> Self:
        """Gather the comparisons of the variables, and the `errors` in their correlations."""
        joint, first = errors.mean("pair").assign_attrs(long_name=_MEANING, units="1"), next(iter(each.values()))

        def gathered(own: xr.DataArray, part: str) -> xr.Dataset:
            scores = {
                f"{v}_{n}": da.reset_coords(drop=True) for v, c in each.items() for n, da in getattr(c, part).items()
            }
            return xr.Dataset({_SCORE: own, **scores})

        scores = gathered(joint.mean("fold", keep_attrs=True), "scores"), gathered(joint, "fold_scores")
        scen: Any = {label: merged({name: own.scen[label] for name, own in each.items()}) for label in first.scen}
        return cls(*scores, scen, first.failures, _curves=xr.Dataset(), variables=each, correlations=errors)

    def _by_pair(self) -> pd.DataFrame:
        pairs = self.correlations.mean([dim for dim in self.correlations.dims if dim not in ("method", "pair")])
        table = pd.DataFrame(pairs.transpose("method", "pair").values, pairs.indexes["method"], pairs["pair"].values)
        return pd.concat([self._joint.rename("all pairs"), table], axis=1)

    @property
    def _joint(self) -> pd.Series:
        score = self.fold_scores[_SCORE]
        return score.mean([dim for dim in score.dims if dim != "method"]).to_series()

    def table(self, units: Literal["auto"] | None = None) -> pd.DataFrame:
        """Give `correlation_error`, and then the table of each variable."""
        each = {name: own.table(units) for name, own in self.variables.items()}
        table = pd.concat([self._joint, _side_by_side(each)], axis=1)
        table.attrs["units"] = {_SCORE: "1"} | {
            f"{v}_{n}": u for v, t in each.items() for n, u in t.attrs["units"].items()
        }
        table.attrs["significant"] = {
            label: [f"{v}_{name}" for v, own in each.items() for name in own.attrs["significant"][label]]
            for label in self
        }
        return table

    @property
    def p_values(self) -> pd.DataFrame:
        """Those of each variable. The correlations are not tested."""
        return _side_by_side({name: own.p_values for name, own in self.variables.items()}).reindex(columns=self.scores)

    def plot(
        self,
        kind: str = "summary",
        score: str = "wasserstein",
        *,
        methods: Sequence[str] | str | None = None,
        ax: Any = None,
        **cell: Any,
    ) -> "Figure":
        """Draw the errors in the correlations, or with ``variable=`` any figure of that variable."""
        from qdm_ext.evaluation.plots import draw_correlations

        if (name := cell.pop("variable", None)) is not None:
            own = self.variables[options.one_of("variable", name, list(self.variables))]
            return own.plot(kind, score, methods=methods, ax=ax, **cell)
        if kind not in ("summary", "correlations"):
            raise ValueError(
                f"A figure of {kind!r} shows one variable. Pass variable= one of {options.listed(self.variables)}."
            )
        return draw_correlations(self.correlations, methods, ax, cell)

    def __repr__(self) -> str:
        joint = self._by_pair().to_string(line_width=120, index_names=False, float_format="{:.3f}".format, na_rep="–")
        return "\n\n".join([f"{_MEANING}\n{joint}", *(f"{name}\n{own!r}" for name, own in self.variables.items())])

    def _repr_html_(self) -> str:
        joint = self._by_pair().to_html(border=0, index_names=False, float_format="{:.3f}".format, na_rep="–")
        each = (f"<h3>{html.escape(str(name))}</h3>{own._repr_html_()}" for name, own in self.variables.items())
        return f"<h3>{_MEANING}</h3>{joint}{''.join(each)}"
