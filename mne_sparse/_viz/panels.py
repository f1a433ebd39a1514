"""A brain with a small plot for each source under it."""

from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from .._head.estimates import Estimate
from .._head.space import Space
from .scene import FALL, MAX_MARKERS, make_scene, row_label, table_locations, usable_folder
from .sources import Brain, new_figure

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

_COLUMNS, _ROW_INCHES = 4, 2.4
# The characters in a line of a title, with all columns; and the level of significance.
_TITLE_WIDTH, _LEVEL = 30, 0.05


def brain_over_panels(
    stc: Estimate,
    space: Space,
    probability: Estimate | None,
    table: "pd.DataFrame",
    subjects_dir: str | Path | None,
    title: str | None,
    fig: "FigureBase | None",
    spare: float,
    options: dict[str, Any],
) -> tuple["FigureBase", dict[int, "Axes"], Any]:
    """Return the figure, a titled plot for each numbered source, and ``spare`` inches below.

    A row that the table marks as ``flat`` gets no plot.
    """
    scene = make_scene(stc, space, probability, None, table_locations(table, space))
    is_fall = (table["change_db"] < 0).to_numpy() if "change_db" in table else np.zeros(0, bool)
    if is_fall.any():
        scene = scene.with_falls(stc, probability, is_fall)
    brain = Brain.choose(scene, usable_folder(subjects_dir), **options)
    numbers = [n for n, row in table.head(MAX_MARKERS).iterrows() if not row.get("flat")]
    n_panels = len(numbers)
    n_rows = -(-n_panels // _COLUMNS)
    heights = [brain.height + 0.75, max(n_rows * _ROW_INCHES, 0.01), max(spare, 0.01)]
    total = sum(heights) + 2.2
    figure = new_figure(fig, (11, total), title)
    margins: dict[str, Any] = dict(left=0.02, right=0.98, top=1 - 0.75 / total, bottom=0.2 / total)
    grid = figure.add_gridspec(3, 1, height_ratios=heights, hspace=2.6 / total, **margins)
    brain.draw(figure, grid[0], named=True)
    panels = {}
    if n_panels:
        inner = grid[1].subgridspec(1, 2, width_ratios=[0.05, 1], wspace=0)[1]
        cells = inner.subgridspec(n_rows, min(n_panels, _COLUMNS), hspace=0.9, wspace=0.25)
        for cell, number in enumerate(numbers):
            axes, row = figure.add_subplot(cells[cell]), table.iloc[number]
            is_null = row.get("p_value", np.nan) >= _LEVEL
            colour = "0.45" if is_null else FALL if row.get("change_db", 0) < 0 else "k"
            title = fill(row_label(number, row), _TITLE_WIDTH * _COLUMNS // min(n_panels, _COLUMNS))
            axes.set_title(f"{title}\n{_facts(row)}".strip(), loc="left", size=9, color=colour)
            axes.set_facecolor("0.92" if is_null else "white")
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize=8)
            panels[number] = axes
    if len(table) > n_panels:
        figure.text(0.98, 0.005, f"The table has {len(table) - n_panels} more sources.", ha="right")
    return figure, panels, grid[2]


def _facts(row: "pd.Series") -> str:
    """Return a row's change in power or else its confidence, and its p-value, where known."""
    facts, p_value = [], row.get("p_value", np.nan)
    if "change_db" in row:
        facts.append(f"{row['change_db']:+z.1f} dB")
    elif np.isfinite(row["confidence"]) and row["kind"] != "widespread":
        facts.append(f"confidence {row['confidence']:.2f}")
    if np.isfinite(p_value):
        facts.append(f"p = {p_value:.2g}" + " (n.s.)" * bool(p_value >= _LEVEL))
    return ", ".join(facts)
