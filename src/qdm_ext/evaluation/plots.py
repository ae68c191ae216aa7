"""Figures of a comparison or a validation: which panels each kind has, and their titles and legends."""

import math
import string
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, cast

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qdm_ext import options
from qdm_ext.evaluation.panels import CURVE_DIMS, NEGLIGIBLE, ComparisonPanels, FigureData, draw_errors, line_styles
from qdm_ext.evaluation.scores import cell_dims
from qdm_ext.evaluation.tables import KEY
from qdm_ext.plotting.maps import cell_indices, mappable_place, place_name
from qdm_ext.plotting.style import escape_mathtext, new_figure, style_axes

_MAX_STATION_ROWS = 4
_TitledAxes = tuple[list[Axes], list[str]]


def draw(
    data: FigureData,
    *,
    kind: str,
    score: str,
    methods: Sequence[str] | str | None,
    ax: Axes | None,
    cell: Mapping[str, Any],
) -> Figure:
    """Draw one kind of figure on `ax`, or else on a new figure."""
    data = data.at(cell_indices(data.scores, cell_dims(data.scores), cell))
    panels = ComparisonPanels(data, score, methods)
    kind = options.one_of("kind", kind, data.kinds)
    if kind == "maps":
        axes, titles = _maps(panels, ax)
    elif kind == "scores":
        axes, titles = _scores(panels, ax)
    elif kind == "trend":
        axes, titles = _trends(panels, ax)
    else:
        axes, titles = _summary(panels, kind, ax)
    _set_titles(axes, titles, width=38 if kind == "scores" else 60)

    figure = cast(Figure, axes[0].figure)
    labels = [escape_mathtext(label) for label in panels.styles]
    lines = [line for line in axes[0].get_lines() if line.get_label() in labels]
    if ax is None:
        _explain_figure(figure, panels, lines)
    else:  # The rest of the figure is the user's.
        _explain_axes(ax, titles[0], panels, lines)
    return figure


def _new_axes(count: int, *, columns: int, width: float, height: float, sharey: bool = False) -> list[Axes]:
    """Make a figure with `count` panels, each of that size in inches."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = new_figure(width * columns + 1.4, height * rows + 1.1)
    axes = list(figure.subplots(rows, columns, squeeze=False, sharey=sharey).ravel())
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def _maps(panels: ComparisonPanels, ax: Axes | None) -> _TitledAxes:
    if ax is not None:
        return [ax], panels.maps([ax])
    count = len(panels.styles)
    if count == 4:
        columns = 2
    elif count > 6:
        columns = 4
    else:
        columns = 3
    axes = _new_axes(count, columns=columns, width=3.2, height=2.9)
    return axes, panels.maps(axes)


def _scores(panels: ComparisonPanels, ax: Axes | None) -> _TitledAxes:
    if ax is not None:
        return [ax], [panels.bars(ax, panels.score)]
    scores = list(panels.table.columns)
    axes = _new_axes(len(scores), columns=3, width=3.8, height=1.2 + 0.24 * len(panels.styles), sharey=True)
    return axes, list(map(panels.bars, axes, scores))


def _trends(panels: ComparisonPanels, ax: Axes | None) -> _TitledAxes:
    """Draw the mean over all cells, or else a row for each of a few stations."""
    data = panels.data
    if ax is not None:
        return [ax], panels.trend([ax], data)

    rows = [data]
    height = 3.6
    dims = cell_dims(data.scores)
    if len(dims) == 1:
        stations = data.scores.sizes[dims[0]]
        if 1 < stations <= _MAX_STATION_ROWS:
            rows = [data.at({str(dims[0]): station}) for station in range(stations)]
            height = 2.7

    axes = _new_axes(2 * len(rows), columns=2, width=5.2, height=height)
    titles = []
    for number, row in enumerate(rows):
        titles += panels.trend(axes[2 * number : 2 * number + 2], row)
    return axes, titles


def _summary(panels: ComparisonPanels, kind: str, ax: Axes | None) -> _TitledAxes:
    """Draw the summary, or the one of its panels that `kind` names."""
    names = [kind]
    if kind == "summary":
        names = [name for name in CURVE_DIMS if name in panels.data.kinds]
        if len(panels.styles) > 1:
            names.append("bars")
        if "change" in panels.data.kinds:
            names.append("change")

    if ax is not None:
        axes = [ax]
        names = names[:1]
    elif len(names) == 1:
        axes = _new_axes(1, columns=1, width=6, height=3.7)
    elif len(names) == 3:
        axes = _new_axes(3, columns=3, width=4.2, height=3.7)
    else:
        axes = _new_axes(len(names), columns=2, width=5.2, height=3.7)

    titles = []
    for panel, name in zip(axes, names, strict=True):
        if name == "bars":
            titles.append(panels.bars(panel, panels.score))
        elif name == "change":
            titles.append(panels.change(panel))
        else:
            titles.append(panels.curve(panel, name))
    return axes, titles


def _panel_letter(number: int) -> str:
    """Count a to z, and then aa to zz."""
    rounds, letter = divmod(number, len(string.ascii_lowercase))
    return string.ascii_lowercase[letter] * (rounds + 1)


def _set_titles(axes: Sequence[Axes], titles: Sequence[str], width: int) -> None:
    for number, (ax, title) in enumerate(zip(axes, titles, strict=True)):
        if len(axes) > 1:
            title = f"({_panel_letter(number)}) {title}"
        ax.set_title(escape_mathtext(textwrap.fill(title, width)), loc="left", fontsize=10)
        style_axes(ax)


def _heading(data: FigureData) -> str:
    """Say what is shown, and where: "Air temperature (tas), 6 stations"."""
    heading = data.curves.attrs["title"]
    if data.place:
        heading += f" at {data.place}"
    count = int(data.curves["spread"].max("method").max("fold").count())
    if count <= 1:
        return heading

    place = mappable_place(data.scores)
    if place and len(place.dims) == 2:
        return f"{heading}, {count} cells"
    if len(cell_dims(data.scores)) == 1:
        return f"{heading}, {count} stations"
    return f"{heading}, {count} series"


def _explain_axes(ax: Axes, title: str, panels: ComparisonPanels, lines: list[Line2D]) -> None:
    """Give the user's axes the heading and the legend."""
    ax.set_title(escape_mathtext(f"{title}: {_heading(panels.data)}"), loc="left", fontsize=10)
    if KEY in panels.keys:
        ax.set_xlabel(f"{ax.get_xlabel()}\n{KEY}")
    if lines:
        ax.legend(lines, [str(line.get_label()) for line in lines], frameon=False, fontsize=8)


def _explain_figure(figure: Figure, panels: ComparisonPanels, lines: list[Line2D]) -> None:
    """Give our own figure its heading, and one legend with the keys of all panels."""
    inches = figure.get_figwidth()
    heading = textwrap.fill(_heading(panels.data), width=int(10 * inches))
    figure.suptitle(escape_mathtext(heading), x=0.01, ha="left")
    if lines or panels.keys:
        figure.legend(
            lines,
            [str(line.get_label()) for line in lines],
            ncols=max(int(inches / 2.6), 1),
            title=textwrap.fill(" ".join(panels.keys), width=int(16 * inches)),
            loc="outside lower center",
            frameon=False,
            fontsize=9,
            title_fontsize=8.5,
        )


def draw_correlations(
    errors: xr.DataArray, *, methods: Sequence[str] | str | None, ax: Axes | None, cell: Mapping[str, Any]
) -> Figure:
    """Draw the error in the correlation of each pair of variables, with its range over folds and cells."""
    dims = [dim for dim in cell_dims(errors) if dim != "pair"]
    indexers = cell_indices(errors.to_dataset(name="error"), dims, cell)
    errors = errors.isel(indexers)
    styles = line_styles(errors["method"].values.tolist(), methods)
    points_only = {label: style | {"linestyle": ""} for label, style in styles.items()}
    if ax is None:
        ax = new_figure(max(6, 2 + 0.65 * errors.sizes["pair"]), 4.8).subplots()
    key = draw_errors(ax, errors, "pair", points_only, units="", min_extent=NEGLIGIBLE["1"])

    title = "Spearman's correlation between variables"
    place = place_name(errors, indexers)
    if place:
        title += f" at {place}"
    ax.set_title(escape_mathtext(title), loc="left")
    ax.set(xlabel=key.replace("Curves", "Points"), ylabel="Absolute error")
    ax.legend(frameon=False, fontsize=8, markerscale=2)
    style_axes(ax)
    return cast(Figure, ax.figure)
