"""The look of all figures: colour-blind-safe colours, typeset units, and names that are safe to draw."""

import io
import re
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#999933", "#882255", "#44AA99")
"""From the palettes of Okabe and Ito, and of Paul Tol."""
DASHES = ("-", "--", "-.", ":")
_SYMBOLS = {"degC": "°C", "degF": "°F"}
_EXPONENT = re.compile(r"(?<=[A-Za-z])(?:\*\*|\^)?(?P<power>-?\d)\b")  # As in m-2, m^-2 and m**-2.
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class NotebookFigure(Figure):
    """A figure that shows in a notebook without pyplot, whose global state a library should leave alone."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """Make an empty figure, in inches."""
    return NotebookFigure(figsize=(width, height), layout="constrained")


def escape_mathtext(text: Any) -> str:
    """Escape dollar signs, so that matplotlib does not read a name as mathematics."""
    return str(text).replace("$", r"\$")


def with_units(label: str, units: str | None) -> str:
    """Add typeset units to an axis label."""
    if units in (None, "", "1"):
        return escape_mathtext(label)
    symbols = _SYMBOLS.get(str(units), str(units))
    typeset = _EXPONENT.sub(lambda match: match["power"].translate(_SUPERSCRIPTS), symbols)
    return escape_mathtext(f"{label} ({typeset})")


def difference_units(units: str) -> str:
    """Give the units of a difference between two values."""
    return "K" if units == "degC" else units


def style_axes(ax: Axes) -> None:
    """Give axes the common look."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    if isinstance(ax.xaxis.get_major_formatter(), ScalarFormatter):  # Small numbers share one power of ten.
        ax.ticklabel_format(axis="x", scilimits=(-3, 5), useMathText=True)
    if isinstance(ax.xaxis.get_major_locator(), MaxNLocator):
        ax.locator_params(axis="x", nbins=6)
