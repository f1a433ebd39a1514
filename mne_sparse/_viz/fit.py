"""The summary figure of a fit: brain, time courses and scalp maps."""

import textwrap
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .._head.estimates import Estimate
from .._head.space import Space
from .._solvers.types import BoolArray, FloatArray, IntArray
from .epoch import draw_epoch
from .scalp import draw_maps, field_power
from .scene import (
    MAX_MARKERS,
    Scene,
    make_scene,
    plain,
    row_label,
    sample_at,
    table_locations,
    usable_folder,
)
from .sources import Brain, finish, new_figure

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase

FIT_FIGURE_SIZE = (11, 8.4)
LAYOUTS = ("auto", "window", "epoch")
#: A window of more seconds than this holds several components.
_LONG = 0.25


def plot_fit(
    *,
    stc: Estimate,
    space: Space,
    probability: Estimate | None,
    table: "pd.DataFrame",
    time_courses: FloatArray,
    measured: mne.Evoked,
    residual: mne.Evoked,
    outlier_channels: list[str],
    subjects_dir: str | Path | None,
    title: str | None,
    members: Sequence[IntArray] | None = None,
    explained: float = np.nan,
    artefacts: Sequence[str] = (),
    doubt: str = "",
    layout: str = "auto",
    time: float | None = None,
    interactive: bool = False,
    fig: "FigureBase | None" = None,
    show: bool = True,
    **options: Any,
) -> Any:
    """Draw a fit. Sources have the numbers of the table's rows; see :func:`plot_sources`."""
    if layout not in LAYOUTS:
        raise ValueError(f"layout must be one of {LAYOUTS}, got {layout!r}.")
    needs_window = time is not None or interactive or options.get("surface") == "mri"
    if layout == "epoch" and needs_window:
        raise ValueError(
            'layout="epoch" takes no time, interactive or surface="mri". Use "window".'
        )
    is_epoch = layout == "epoch" or (
        layout == "auto" and not needs_window and np.ptp(stc.times) > _LONG
    )
    subjects_dir, markers = usable_folder(subjects_dir), table_locations(table, space)
    if is_epoch:
        options = {"views": ("lateral", "medial"), **options}
    brain = Brain.choose(
        make_scene(stc, space, probability, time, markers), subjects_dir, **options
    )
    if interactive:
        return brain.open_window(title, show)

    figure = new_figure(fig, (FIT_FIGURE_SIZE[0], FIT_FIGURE_SIZE[1] - 4 + brain.height), title)
    top = _draw_verdict(figure, explained, artefacts, doubt)
    margins: dict[str, Any] = dict(left=0.02, right=0.98, top=top, bottom=0.06, hspace=0.08)
    if is_epoch:

        def brain_at(time: float, active: BoolArray) -> Brain:
            scene = _of_sources(make_scene(stc, space, None, time, markers), members, active)
            return Brain.choose(scene, subjects_dir, **options | {"surface": brain.surface})

        area = figure.add_gridspec(**margins)[0]
        draw_epoch(
            figure, area, brain_at, table, time_courses, measured, residual, outlier_channels
        )
        return finish(figure, show and fig is None)

    margins["top"] -= 0.02
    grid = figure.add_gridspec(2, 1, height_ratios=[brain.height + 0.75, 2.7], **margins)
    brain.draw(figure, grid[0], named=True)
    below = grid[1].subgridspec(1, 5, width_ratios=[0.5, 4.3, 0.2, 5.0, 0.5], wspace=0)
    power = field_power(measured, outlier_channels)
    sample = int(power.argmax()) if time is None else sample_at(stc, time)
    _draw_courses(
        figure.add_subplot(below[1]), 1e3 * measured.times, 1e9 * time_courses, table, sample
    )
    titles = (f"Measured, {1e3 * measured.times[sample]:z.0f} ms", "Fitted", "Residual")
    draw_maps(figure, below[3], measured, residual, outlier_channels, sample, titles, [sample])
    return finish(figure, show and fig is None)


def _draw_verdict(
    figure: "FigureBase", explained: float, artefacts: Sequence[str], doubt: str
) -> float:
    """Write under the title how far to trust the fit; return the height that is left."""
    facts = [f"{explained:z.0f}% of the variance explained"] if np.isfinite(explained) else []
    facts += [f"fitted as not brain: {plain(', '.join(artefacts), 60)}"] if artefacts else []
    top = 0.95
    if facts:
        figure.text(0.5, top, "; ".join(facts), ha="center", va="top", size=9, color="0.3")
        top -= 0.025
    if doubt:
        lines = textwrap.wrap(plain(f"Doubtful: {doubt}", 700), 140)
        box = dict(facecolor="#fff0c2", edgecolor="#b36b00", boxstyle="round,pad=0.3")
        figure.text(0.5, top - 0.005, "\n".join(lines), ha="center", va="top", size=9, bbox=box)
        top -= 0.019 * len(lines) + 0.02
    return top - 0.01


def _of_sources(scene: Scene, members: Sequence[IntArray] | None, active: BoolArray) -> Scene:
    """Number only the active sources, and give each its own colour unless the map is a wide one."""
    from matplotlib.colors import to_rgba

    scene = replace(scene, silent=frozenset(np.flatnonzero(~active).tolist()))
    if not members or np.delete(scene.strength, np.concatenate(members)).any():
        return scene
    tints = np.zeros((len(scene.strength), 4))
    for number in sorted(np.flatnonzero(active).tolist(), key=lambda n: -len(members[n])):
        tints[members[number]] = to_rgba(f"C{number}" if number < MAX_MARKERS else "0.3", 0.75)
    return replace(scene, tints=tints)


def _draw_courses(
    axes: "Axes", times: FloatArray, courses: FloatArray, table: "pd.DataFrame", sample: int
) -> None:
    marker = "o" if len(times) < 3 else None
    if len(courses) > MAX_MARKERS:
        rest = courses[MAX_MARKERS : 20 * MAX_MARKERS]
        lines = axes.plot(times, rest.T, color="0.8", linewidth=0.6, marker=marker)
        lines[0].set_label(f"{len(courses) - MAX_MARKERS} more")
    for number, course in enumerate(courses[:MAX_MARKERS]):
        row = table.iloc[number]
        style: dict[str, Any] = {
            "color": f"C{number}",
            "linestyle": ":" if row.get("unsure") else "-",
        }
        axes.plot(times, course, marker=marker, label=row_label(number, row), **style)
    axes.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    axes.axvline(times[sample], color="0.6", linewidth=0.6, linestyle="--", zorder=0)
    axes.set(xlabel="Time (ms)", ylabel="Moment (nA·m)")
    axes.spines[["top", "right"]].set_visible(False)
    if len(times) > 1:
        axes.set_xlim(times[0], times[-1])
    if len(courses):
        n_columns = 1 if len(courses) < 3 else 2
        low, high = axes.get_ylim()
        n_rows = np.ceil(min(len(courses), MAX_MARKERS + 1) / n_columns)
        axes.set_ylim(low, high + 0.09 * n_rows * (high - low))  # room for the legend
        axes.legend(loc="upper left", fontsize=7, ncols=n_columns, frameon=False, handlelength=1.2)
