"""One kind of spike: its average, its scalp map, and its sources among the single spikes."""

import textwrap
from collections.abc import Sequence
from typing import Any

import mne
import numpy as np
import pandas as pd
from matplotlib.figure import FigureBase
from mne.transforms import apply_trans
from scipy.spatial import ConvexHull

from .._head.space import Space
from .._solvers.types import SURE, IntArray
from .scalp import UNITS, Scalp, draw_maps
from .scene import plain

KIND_SIZE = (11.0, 5.0)
_MAX_TRACES, _MAX_SOURCES, _ARROW_MM = 20, 5, 25
# The coordinates along each view's axes, and what lies at its left and right.
_VIEWS = {"From above": (0, 1, "L", "R"), "From behind": (0, 2, "L", "R")}
_VIEWS |= {"From the right": (1, 2, "back", "front")}


def plot_kind(
    figure: FigureBase,
    title: str,
    space: Space,
    table: pd.DataFrame,
    scalp: Scalp,
    average: mne.Evoked,
    names: Sequence[str],
    singles: IntArray,
    caption: str,
) -> None:
    """Draw the averaged traces, the maps at the peak, and three views of the dipoles."""
    figure.suptitle(plain(title), weight="bold")
    edges: dict[str, Any] = dict(left=0.08, right=0.98, bottom=0.11, top=0.86)
    grid = figure.add_gridspec(2, 3, width_ratios=[1.1, 1, 1.6], height_ratios=[1.5, 1], **edges)
    _draw_traces(figure.add_subplot(grid[:, 0]), average, scalp)
    peak = int(scalp.field_power().argmax())
    titles = [f"Measured, {1e3 * scalp.measured.times[peak]:z.0f} ms", "Fitted"]
    draw_maps(figure, grid[1, 1], scalp, peak, titles, [peak])
    shown = table.head(_MAX_SOURCES)
    ways = shown[["ori_x", "ori_y", "ori_z"]].to_numpy() * np.sign(shown[["moment_nam"]].to_numpy())
    ways = np.nan_to_num(ways) @ space.mri_head[:3, :3]
    brain, is_unsure = 1e3 * space.mri_positions, (shown["confidence"] < SURE).to_numpy()
    places = shown[["x_m", "y_m", "z_m"]].to_numpy()
    places = 1e3 * apply_trans(np.linalg.inv(space.mri_head), places)
    whole = np.vstack([brain, places])  # A deep source may lie below the cortex.
    middle, half = (whole.max(0) + whole.min(0)) / 2, 0.55 * np.ptp(whole, axis=0).max() + 1
    views = grid[0, 1:].subgridspec(1, 3, wspace=0.02)
    for number, (view, (x, y, left, right)) in enumerate(_VIEWS.items()):
        axes, flat = figure.add_subplot(views[number]), brain[:, [x, y]]
        if len(flat) > 3:
            axes.fill(*flat[ConvexHull(flat, qhull_options="QJ").vertices].T, color="0.94")
        axes.plot(*flat[:: 1 + len(flat) // 6000].T, ".", color="0.82", markersize=1.5)
        axes.plot(*flat[singles].T, "o", color="C0", alpha=0.45, markersize=4.5, mew=0)
        for row in reversed(range(len(shown))):
            at, colour = places[row, [x, y]], "0.3" if row else "C3"
            axes.plot(*np.transpose([at, at + _ARROW_MM * ways[row, [x, y]]]), color=colour)
            face, ink = ("w", colour) if is_unsure[row] else (colour, "w")
            box = dict(boxstyle="circle,pad=0.15", facecolor=face, edgecolor=colour)
            axes.text(at[0], at[1], str(row), color=ink, size=7, ha="center", va="center", bbox=box)
        limits = middle[[x, y], None] + [-half, half]
        axes.set(xlim=limits[0], ylim=limits[1], aspect="equal")
        axes.set_title(view, size=9)
        for side, text, align in ((0.03, left, "left"), (0.97, right, "right")):
            axes.text(side, 0, text, transform=axes.transAxes, ha=align, color="0.4", size=9)
        axes.set_axis_off()
    lines = [
        f"{row}  {plain(name, 44)}, {abs(own.moment_nam):z.0f} nAm{lag_words(own, row)}"
        for row, (name, own) in enumerate(zip(names, shown.itertuples(), strict=False))
    ] or ["No source stands out from the noise."]
    lines += ["", "Blue: single spikes."] * bool(len(singles)) + textwrap.wrap(
        plain(caption, 400), 62
    )
    axes = figure.add_subplot(grid[1, 2])
    axes.text(0.1, 1, "\n".join(lines), va="top", size=8)
    axes.set_axis_off()


def lag_words(row: Any, number: int) -> str:
    """Say how much later than the first a row of the table rises."""
    if not number or np.isnan(row.lag_ms):
        return ""
    error = "" if np.isnan(row.lag_error_ms) else f" ± {max(row.lag_error_ms, 1):z.0f}"
    return f", lag {round(row.lag_ms)}{error} ms"


def _draw_traces(axes: Any, average: mne.Evoked, scalp: Scalp) -> None:
    """Stack the channels in which the spike is largest, in the recording's order."""
    kind, fitted = scalp.kinds[0], scalp.measured.times
    picks = scalp.sound(kind)
    picks = np.sort(picks[np.argsort(-np.ptp(average.data[picks], axis=1))[:_MAX_TRACES]])
    data, times, levels = average.data[picks], 1e3 * average.times, -np.arange(len(picks))
    step = np.abs(data).max() / 1.5 or 1.0
    axes.plot(times, (levels[:, None] - data / step).T, "k", linewidth=0.8)
    axes.axvspan(1e3 * fitted[0], 1e3 * fitted[-1], color="C3", alpha=0.12)
    axes.set_yticks(levels, [plain(average.ch_names[pick]) for pick in picks], fontsize=7)
    limits = max(times[0], 1e3 * fitted[0] - 200), min(times[-1], 1e3 * fitted[-1] + 300)
    axes.set(xlabel="Time (ms)", xlim=limits if limits[0] < limits[1] else None)
    scale, unit = UNITS[kind]
    title = f"Mean of {average.nave:g}, negative up\n{scale * step:z.0f} {unit} between traces"
    axes.set_title(title, fontsize=9)
    axes.spines[["top", "right"]].set_visible(False)
