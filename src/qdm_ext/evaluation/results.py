"""What `compare` and `validate` return.

The modules that draw are imported only when they are needed, so that `import qdm_ext` does not load them.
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
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from qdm_ext.evaluation.panels import FigureData

_LINE_WIDTH = 120
_CORRELATION_SCORE = "correlation_error"
_CORRELATION_MEANING = "Absolute error in Spearman's correlation between variables, mean over pairs and months"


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

    @property
    def _scores_by_fold(self) -> xr.Dataset:
        """All scores, along `fold` where they have folds. Those of the change have none."""
        return self.scores.assign(self.fold_scores.data_vars)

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
        return tables.score_table(self._scores_by_fold, self._curves, units)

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
        ax: "Axes | None" = None,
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

        return draw(self._figure_data, kind=kind, score=score, methods=methods, ax=ax, cell=cell)

    @property
    def _figure_data(self) -> "FigureData":
        from qdm_ext.evaluation.panels import FigureData

        return FigureData(self._scores_by_fold, self._curves, self.scen)

    def _notes(self) -> list[str]:
        """Give the lines that stand under the table."""
        failures = [f"{label} failed: {cause}" for label, cause in self.failures.items()]
        return tables.legend(self.p_values) + failures

    def __repr__(self) -> str:
        table = self.table("auto")
        headings = []
        for name, units in table.attrs["units"].items():
            headings.append((name, "" if units == "1" else units))
        text = tables.marked(table)
        text.columns = pd.MultiIndex.from_tuples(headings)
        body = text.to_string(line_width=_LINE_WIDTH, index_names=False, justify="right")
        return "\n".join([body, *self._notes()])

    def _repr_html_(self) -> str:
        from qdm_ext.plotting.style import with_units

        table = self.table("auto")
        # HTML would drop the space that stands in for a mark, and the digits would not line up.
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
    def _scores_by_method(self) -> xr.Dataset:
        """The scores as those of a comparison with one method."""
        return self.scores.expand_dims(method=["scen"])

    @property
    def _curves_if_any(self) -> xr.Dataset | None:
        """What xarray derives from a Validation, such as a selection, has the class but not the curves."""
        return getattr(self, "_curves", None)

    @property
    def p_values(self) -> pd.DataFrame:
        """How often two samples of one climate would score as badly as each entry of the table. NaN if not tested."""
        return tables.p_table(self._scores_by_method, self._curves_if_any)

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
        return tables.score_table(self._scores_by_method, self._curves_if_any, units)

    def plot(  # type: ignore[override]
        self, kind: str = "summary", score: str = "wasserstein", *, ax: "Axes | None" = None, **cell: Any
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
        from qdm_ext.evaluation.panels import FigureData
        from qdm_ext.evaluation.plots import draw

        curves = self._curves_if_any
        if curves is None:
            raise ValueError("Only the result of validate itself can be drawn. Select the cells before validating.")
        data = FigureData(self._scores_by_method, curves)
        return draw(data, kind=kind, score=score, methods=None, ax=ax, cell=cell)


def _side_by_side(tables_by_variable: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
    prefixed = [table.add_prefix(f"{variable}_") for variable, table in tables_by_variable.items()]
    return pd.concat(prefixed, axis=1)


def _joint_scores(correlation_error: xr.DataArray, scores_by_variable: Mapping[Any, xr.Dataset]) -> xr.Dataset:
    """Gather the scores of all variables, each with its variable's name in front."""
    joint = {_CORRELATION_SCORE: correlation_error}
    for variable, scores in scores_by_variable.items():
        for name, score in scores.items():
            joint[f"{variable}_{name}"] = score.reset_coords(drop=True)
    return xr.Dataset(joint)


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
    def of(cls, variables: dict[Any, Comparison], errors: xr.DataArray) -> Self:
        """Gather the comparisons of the `variables`, and the `errors` in their correlations."""
        fold_error = errors.mean("pair").assign_attrs(long_name=_CORRELATION_MEANING, units="1")
        mean_error = fold_error.mean("fold", keep_attrs=True)
        scores = {name: comparison.scores for name, comparison in variables.items()}
        fold_scores = {name: comparison.fold_scores for name, comparison in variables.items()}

        first = next(iter(variables.values()))
        scen: dict[str, Any] = {}
        for label in first.scen:
            scen[label] = merged({name: comparison.scen[label] for name, comparison in variables.items()})
        return cls(
            scores=_joint_scores(mean_error, scores),
            fold_scores=_joint_scores(fold_error, fold_scores),
            scen=scen,
            failures=first.failures,
            _curves=xr.Dataset(),
            variables=variables,
            correlations=errors,
        )

    @property
    def _correlation_error(self) -> pd.Series:
        """That of each method, over all pairs of variables."""
        return tables.mean_by_method(self.fold_scores[_CORRELATION_SCORE]).to_series()

    def _errors_by_pair(self) -> pd.DataFrame:
        other_dims = [dim for dim in self.correlations.dims if dim not in ("method", "pair")]
        errors = self.correlations.mean(other_dims).transpose("method", "pair")
        table = pd.DataFrame(errors.values, index=errors.indexes["method"], columns=errors["pair"].values)
        return pd.concat([self._correlation_error.rename("all pairs"), table], axis=1)

    def table(self, units: Literal["auto"] | None = None) -> pd.DataFrame:
        """Give `correlation_error`, and then the table of each variable."""
        by_variable = {name: comparison.table(units) for name, comparison in self.variables.items()}
        joint_units = {_CORRELATION_SCORE: "1"}
        significant: dict[str, list[str]] = {label: [] for label in self}
        for variable, table in by_variable.items():
            for name, score_units in table.attrs["units"].items():
                joint_units[f"{variable}_{name}"] = score_units
            for label in self:
                significant[label] += [f"{variable}_{name}" for name in table.attrs["significant"][label]]

        joint = pd.concat([self._correlation_error, _side_by_side(by_variable)], axis=1)
        joint.attrs["units"] = joint_units
        joint.attrs["significant"] = significant
        return joint

    @property
    def p_values(self) -> pd.DataFrame:
        """Those of each variable. The correlations are not tested."""
        by_variable = {name: comparison.p_values for name, comparison in self.variables.items()}
        return _side_by_side(by_variable).reindex(columns=list(self.scores.data_vars))

    def plot(
        self,
        kind: str = "summary",
        score: str = "wasserstein",
        *,
        methods: Sequence[str] | str | None = None,
        ax: "Axes | None" = None,
        **cell: Any,
    ) -> "Figure":
        """Draw the errors in the correlations, or with ``variable=`` any figure of that variable."""
        from qdm_ext.evaluation.plots import draw_correlations

        variable = cell.pop("variable", None)
        if variable is not None:
            comparison = self.variables[options.one_of("variable", variable, list(self.variables))]
            return comparison.plot(kind, score, methods=methods, ax=ax, **cell)
        if kind not in ("summary", "correlations"):
            raise ValueError(
                f"A figure of {kind!r} shows one variable. Pass variable= one of {options.listed(self.variables)}."
            )
        return draw_correlations(self.correlations, methods=methods, ax=ax, cell=cell)

    def __repr__(self) -> str:
        errors = self._errors_by_pair().to_string(
            line_width=_LINE_WIDTH, index_names=False, float_format="{:.3f}".format, na_rep="–"
        )
        sections = [f"{_CORRELATION_MEANING}\n{errors}"]
        for name, comparison in self.variables.items():
            sections.append(f"{name}\n{comparison!r}")
        return "\n\n".join(sections)

    def _repr_html_(self) -> str:
        errors = self._errors_by_pair().to_html(border=0, index_names=False, float_format="{:.3f}".format, na_rep="–")
        sections = [f"<h3>{_CORRELATION_MEANING}</h3>{errors}"]
        for name, comparison in self.variables.items():
            sections.append(f"<h3>{html.escape(str(name))}</h3>{comparison._repr_html_()}")
        return "".join(sections)
