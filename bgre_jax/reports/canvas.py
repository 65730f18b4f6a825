"""The layout and style of all figures. It neither uses pyplot nor changes `matplotlib.rcParams`."""

import io
import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from bgre_jax.panel import Panel
from bgre_jax.panel.messages import printable
from bgre_jax.reports import wording

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#444444")
"""Okabe and Ito's palette, which colour-blind readers can tell apart."""
BLUE, ORANGE = COLOURS[:2]
INK, GREY, FAINT = "#222222", "#6B6B6B", "#E4E4E4"

WIDTH = 8.5
"""The width of every figure, in inches."""
MOST_PANELS = 12

_AXIS_ROOM = 90
"""The number of characters that fit across a figure."""
_MARKERS = "os^Dv<>PX"
_DASHES = ("-", "--", "-.", ":")


class Plot(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return png(self, dpi=100)


def png(figure: Figure, dpi: int) -> bytes:
    """Render a figure as a PNG image with a white background."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=dpi, facecolor="white", metadata={"Software": None})
    return image.getvalue()


def new_figure(n_rows: int, n_columns: int, height: float, **options: Any) -> tuple[Plot, Any]:
    """A figure with a two-dimensional array of axes, which together are `height` inches high."""
    figure = Plot(figsize=(WIDTH, height + 0.8), layout="constrained", facecolor="white")
    grid = figure.subplots(n_rows, n_columns, squeeze=False, **options)
    for axes in grid.flat:
        axes.set_facecolor("white")
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.tick_params(labelsize=8.5, color=GREY, labelcolor=INK, length=2.5)
        axes.grid(False)
        axes.grid(axis="y", color=FAINT, linewidth=0.6)
        axes.set_axisbelow(True)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set(fontsize=9, color=INK)
            axis.get_offset_text().set(fontsize=8, color=INK)
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return figure, grid


def small_multiples(n: int, **options: Any) -> tuple[Plot, list[Axes]]:
    """A figure with `n` panels of equal size, up to three in a row."""
    n_columns = 2 if n == 4 else min(n, 3)
    n_rows = math.ceil(n / n_columns)
    figure, grid = new_figure(n_rows, n_columns, 1.2 + 1.75 * n_rows, **options)
    for axes in grid.flat[n:]:
        axes.remove()
    return figure, list(grid.flat[:n])


def _n_columns(axes: Axes) -> int:
    """The number of panels in each row of the figure that holds `axes`."""
    return axes.get_gridspec().ncols  # type: ignore[union-attr]


def heading(axes: Axes, title: str, detail: str = "") -> None:
    """Give a panel a title and a smaller subtitle, both truncated to its width."""
    room = 96 // _n_columns(axes)
    axes.set_title(
        escape(title, room - 3), loc="left", fontsize=9.5, color=INK, pad=15 if detail else 5
    )
    if detail:
        place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
        axes.annotate(escape(detail, room + 6), (0, 1), (0, 4), fontsize=8, color=GREY, **place)


def finish(figure: Plot, title: str, note: str = "", legend: dict[str, Any] | None = None) -> Plot:
    """Add the title, a note below it on how to read the figure, and a legend at the foot."""
    lines = textwrap.wrap(printable(note), 126)
    width, height = figure.get_size_inches()
    top = 0.36 + 0.16 * len(lines)
    x = 0.07 / width
    style: dict[str, Any] = {"ha": "left", "va": "top"}
    figure.text(x, 1 - 0.08 / height, escape(title, 80), size=12, weight="bold", c=INK, **style)
    if lines:
        figure.text(x, 1 - 0.33 / height, "\n".join(map(escape, lines)), size=8.5, c=GREY, **style)
    figure.set_layout_engine(
        "constrained", rect=(0, 0, 1, 1 - top / height), w_pad=0.07, h_pad=0.06
    )
    if legend:
        labels = [escape(label, 32) for label in legend]
        figure.legend(
            legend.values(),
            labels,
            loc="outside lower center",
            ncols=min(len(labels), 112 // (max(map(len, labels)) + 8)),
            frameon=False,
            fontsize=8.5,
            labelcolor=INK,
        )
    for text in figure.findobj(Text):
        # `escape` assumes these settings, so they override the user's.
        text.set(usetex=False, parse_math=True)
    return figure


def label_sides(figure: Plot, x: str = "", y: str = "") -> None:
    """Label the x axes of the last panels, and the y axis of the middle row."""
    n_columns = _n_columns(figure.axes[0])
    for axes in figure.axes[-n_columns:]:
        axes.set_xlabel(escape(x, 96 // n_columns))
    if y:
        room = int(11 * figure.get_figheight())
        middle_row = (len(figure.axes) - 1) // n_columns // 2
        figure.axes[middle_row * n_columns].set_ylabel(escape(y, room))


def escape(text: object, most: int | None = None) -> str:
    """Escape text so that matplotlib shows it literally, and truncate it to `most` characters."""
    shown = printable(text)
    if most is not None and len(shown) > most:
        shown = f"{shown[: most - 1].rstrip()}…"
    return shown.replace("$", r"\$")


def period_ticks(axes: Axes, panel: Panel, steps: np.ndarray) -> None:
    """Label the x axis with the periods of as many of the increasing `steps` as fit."""
    _label_ticks(axes, *wording.ticks(panel, steps, _AXIS_ROOM // _n_columns(axes)))


def named_ticks(axes: Axes, labels: Sequence[str]) -> None:
    """Label as many of the x positions 0, 1, ... as fit, always including the last."""
    _label_ticks(
        axes, *wording.spaced(np.arange(len(labels)), labels, _AXIS_ROOM // _n_columns(axes))
    )


def _label_ticks(axes: Axes, places: np.ndarray, labels: Sequence[str]) -> None:
    axes.set_xticks(places, [escape(label, 24) for label in labels])


def label_rows(axes: Axes, labels: Iterable[object], most: int = 24) -> None:
    """Label the y positions 0, 1, ... from the top down."""
    shown = [escape(label, most) for label in labels]
    axes.set_yticks(range(len(shown)), shown)
    axes.set_ylim(len(shown) - 0.4, -0.6)
    axes.grid(False, axis="y")
    axes.grid(axis="x", color=FAINT, linewidth=0.6)


def integer_ticks(axis: Any, most: int = 5) -> None:
    """Put ticks only at whole numbers."""
    axis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def colour(position: int) -> str:
    """The colour of one of several series."""
    return COLOURS[position % len(COLOURS)]


def series_style(position: int, *, marked: bool = True) -> dict[str, Any]:
    """The colour, dashes and marker of one of several lines, so that colour is not the only cue."""
    style = {"color": colour(position), "linestyle": _DASHES[position % len(_DASHES)], "lw": 1.5}
    marker = {"marker": _MARKERS[position % len(_MARKERS)], "ms": 6.5, "fillstyle": "none"}
    return style | marker if marked else style


def evenly(n: int, most: int) -> np.ndarray:
    """Up to `most` evenly spaced positions among `n`, with the first and the last."""
    return np.linspace(0, n - 1, min(n, most)).round().astype(int)
