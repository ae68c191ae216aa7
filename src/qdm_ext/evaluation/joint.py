"""What `compare` returns for Datasets."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, Self

import pandas as pd
import xarray as xr

from qdm_ext import options
from qdm_ext.dispatch.several import merged
from qdm_ext.evaluation.results import Comparison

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
