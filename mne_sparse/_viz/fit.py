"""The summary figures of a fit, of a short window or of a whole epoch."""

import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import FigureBase
from matplotlib.gridspec import SubplotSpec

from .._solvers.types import BoolArray, FloatArray, IntArray
from .scalp import UNITS, Scalp, draw_maps
from .scene import MAX_MARKERS, Findings, Scene, own_share, plain, row_label, sample_at
from .sources import Brain, drawing
from .viewer import open_window

FIT_FIGURE_SIZE = (11, 8.4)
LAYOUTS = ("auto", "window", "epoch")
#: A window of more seconds than this holds several components.
_LONG = 0.25

MAX_COMPONENTS = 5
#: A source counts as active from this share of its own peak.
_ACTIVE = 0.3
#: Seconds within which two peaks are one component.
_APART = 0.03


def plot_fit(
    found: Findings,
    courses: FloatArray,
    scalp: Scalp,
    explained: float = np.nan,
    artefacts: Sequence[str] = (),
    doubt: str = "",
    *,
    title: str | None = None,
    layout: str = "auto",
    time: float | None = None,
    interactive: bool = False,
    fig: FigureBase | None = None,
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
        layout == "auto" and not needs_window and np.ptp(found.stc.times) > _LONG
    )
    if interactive:
        return open_window(found, time, show, title=title, doubt=doubt, **options)
    if is_epoch:
        options = {"views": ("lateral", "medial"), **options}
    brain = Brain.choose(found.scene(time), found.subjects_dir, **options)
    size = FIT_FIGURE_SIZE[0], FIT_FIGURE_SIZE[1] - 4 + brain.height
    sample = int(scalp.field_power().argmax()) if time is None else sample_at(found.stc, time)
    with drawing(fig, size, title, show) as figure:
        top = _draw_verdict(figure, explained, artefacts, doubt)
        margins = dict(left=0.02, right=0.98, bottom=0.06, hspace=0.08)
        if is_epoch:
            area = figure.add_gridspec(top=top, **margins)[0]
            _draw_epoch(figure, area, brain, found, courses, scalp)
            return figure
        heights = [brain.height + 0.75, 2.7]
        grid = figure.add_gridspec(2, 1, height_ratios=heights, top=top - 0.02, **margins)
        brain.draw(figure, grid[0], named=True)
        below = grid[1].subgridspec(1, 5, width_ratios=[0.5, 4.3, 0.2, 5.0, 0.5], wspace=0)
        times = 1e3 * scalp.measured.times
        _draw_courses(figure.add_subplot(below[1]), times, 1e9 * courses, found.table, sample)
        titles = (f"Measured, {times[sample]:z.0f} ms", "Fitted", "Residual")
        draw_maps(figure, below[3], scalp, sample, titles, [sample])
    return figure


def _draw_verdict(
    figure: FigureBase, explained: float, artefacts: Sequence[str], doubt: str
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


def _of_sources(scene: Scene, members: Sequence[IntArray], active: BoolArray) -> Scene:
    """Number only the active sources, and give each its own colour unless the map is a wide one."""
    scene = replace(scene, silent=frozenset(np.flatnonzero(~active).tolist()))
    if not members or np.delete(scene.strength, np.concatenate(members)).any():
        return scene
    tints = np.zeros((len(scene.strength), 4))
    for number in sorted(np.flatnonzero(active).tolist(), key=lambda n: -len(members[n])):
        tints[members[number]] = to_rgba(f"C{number}" if number < MAX_MARKERS else "0.3", 0.75)
    return replace(scene, tints=tints)


def _draw_courses(
    axes: Axes, times: FloatArray, courses: FloatArray, table: pd.DataFrame, sample: int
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


def activity(times: FloatArray, courses: FloatArray, table: pd.DataFrame) -> BoolArray:
    """Tell when each source is active: near its own peak, and within its span if that is known."""
    sizes = np.abs(courses)
    active = (sizes >= _ACTIVE * sizes.max(axis=1, keepdims=True)) & (sizes > 0)
    if "onset" in table:
        onset, offset = (table[name].to_numpy(float)[:, None] for name in ("onset", "offset"))
        active &= ~((times < onset - 1e-9) | (times > offset + 1e-9))
    return active


def main_components(
    times: FloatArray, power: FloatArray, courses: FloatArray, active: BoolArray
) -> list[int]:
    """Return samples to show: the three main peaks, those of the sources they miss, then more."""
    peaks = scipy.signal.find_peaks(np.pad(power, 1), prominence=0.1 * power.max())[0] - 1
    peaks = peaks[np.argsort(-power[peaks])]
    peaks = peaks[active[:, peaks].any(axis=0)]
    chosen: list[int] = []

    def add(sample: int, apart: float = _APART) -> None:
        if len(chosen) < MAX_COMPONENTS and (np.abs(times[chosen] - times[sample]) > apart).all():
            chosen.append(int(sample))

    for sample in peaks[:3]:
        add(sample)
    for course, is_on in zip(courses[:MAX_MARKERS], active, strict=False):
        if is_on.any() and not is_on[chosen].any():
            add(int(np.argmax(np.abs(course) * is_on)), 0)
    for sample in peaks[3:]:
        add(sample)
    return sorted(chosen) or [int(power.argmax())]


def _draw_epoch(
    figure: FigureBase,
    area: SubplotSpec,
    brain: Brain,
    found: Findings,
    courses: FloatArray,
    scalp: Scalp,
) -> None:
    """Draw the components above the butterfly plot, and each source's lane below it."""
    table = found.table
    times, n_lanes = scalp.measured.times, min(len(courses), MAX_MARKERS)
    active, kinds = activity(times, courses, table), scalp.kinds
    samples = main_components(times, scalp.field_power(), courses, active)
    halves = area.subgridspec(2, 1, height_ratios=[3.1, 4.3], hspace=0.08)
    margin = max(4 - len(samples), 0) / 2
    ratios = [margin + 0.01, *[1] * len(samples), margin + 0.2]
    columns = halves[0].subgridspec(1, len(ratios), width_ratios=ratios, wspace=0.12)
    for place, sample in enumerate(samples):
        parts = columns[place + 1].subgridspec(
            3, 1, height_ratios=[0.2, 1.9, 0.5 + 0.6 * len(kinds)], hspace=0.18
        )
        axes = figure.add_subplot(parts[0])
        axes.set_axis_off()
        axes.text(0.5, 0.6, f"{1e3 * times[sample]:z.0f} ms", ha="center", size=11, weight="bold")
        scene = replace(found, probability=None).scene(times[sample])
        scene = _of_sources(scene, found.members, active[:, sample])
        replace(brain, scene=scene).draw_picture(figure, parts[1], is_narrow=True)
        titles = ("Measured", "Fitted")
        draw_maps(figure, parts[2], scalp, sample, titles, samples, sample == samples[-1])

    lane = min(0.8, 2.9 / max(n_lanes, 1))
    heights = [max(4.3 - lane * n_lanes, 1.4) / len(kinds)] * len(kinds) + [lane] * n_lanes
    rows = halves[1].subgridspec(
        len(heights), 3, width_ratios=[2.3, 7.3, 1.0], height_ratios=heights, wspace=0, hspace=0.12
    )
    panels = [figure.add_subplot(rows[row, 1]) for row in range(len(heights))]
    for axes, kind in zip(panels, kinds, strict=False):
        _draw_butterfly(axes, scalp, kind)
    for number, axes in enumerate(panels[len(kinds) :]):
        _draw_lane(axes, 1e3 * times, 1e9 * courses[number], table.iloc[number], number)
    for axes in panels:
        for sample in samples:
            axes.axvline(1e3 * times[sample], color="0.45", linewidth=0.6, linestyle="--")
        if len(times) > 1:
            axes.set_xlim(1e3 * times[0], 1e3 * times[-1])
        axes.spines[["top", "right", "bottom"]].set_visible(False)
        axes.tick_params(bottom=axes is panels[-1], labelbottom=axes is panels[-1], labelsize=8)
    panels[-1].spines["bottom"].set_visible(True)
    panels[-1].set_xlabel("Time (ms)")
    if len(courses) > n_lanes:
        _beside(panels[-1], f"and {len(courses) - n_lanes} more in the table", y=0, dy=-22, size=9)
    elif not n_lanes:
        panels[0].text(0.02, 0.98, "No source", transform=panels[0].transAxes, va="top", size=14)


def _beside(axes: Axes, text: str, y: float = 0.5, dy: float = 0, **style: Any) -> None:
    """Write to the left of an axes."""
    place: dict[str, Any] = dict(xycoords="axes fraction", textcoords="offset points")
    axes.annotate(text, (0, y), (-8, dy), ha="right", va="center", **place, **style)


def _draw_butterfly(axes: Axes, scalp: Scalp, kind: str) -> None:
    measured, picks = scalp.measured, scalp.sound(kind)
    (scale, unit), times = UNITS[kind], 1e3 * measured.times
    style: dict[str, Any] = dict(linewidth=0.5, rasterized=True)
    lines = axes.plot(times, scale * measured.data[picks].T, color="0.15", alpha=0.55, **style)
    left = scale * scalp.residual.data[picks]
    if len(left):
        band = axes.fill_between(
            times, left.min(0), left.max(0), color="C1", alpha=0.4, linewidth=0, zorder=3
        )
        place: dict[str, Any] = dict(loc="center right", bbox_to_anchor=(-0.1, 0.5))
        labels = ["Measured", "Residual, range"]
        axes.legend([lines[0], band], labels, fontsize=8, frameon=False, **place)
    axes.set_ylabel(f"{kind.upper()} ({unit})", size=8)


def _draw_lane(
    axes: Axes, times: FloatArray, course: FloatArray, row: pd.Series, number: int
) -> None:
    """Draw one source on its own scale, with its name on the left and its size on the right."""
    color, peak = f"C{number}", np.abs(course).argmax()
    axes.axhline(0, color="0.75", linewidth=0.5)
    is_unsure = bool(row.get("unsure", False))
    axes.plot(times, course, color=color, linewidth=1.3, linestyle=":" if is_unsure else "-")
    span = 1e3 * np.array([row.get("onset", np.nan), row.get("offset", np.nan)], float)
    details = (row["kind"] == "widespread" and own_share(row)) or [row["kind"]]
    if np.isfinite(row.get("confidence", np.nan)):
        details.insert(0, f"{'unsure' if is_unsure else 'sure'} {row['confidence']:.2f}")
    if np.isfinite(row.get("pair", np.nan)):
        details.append(f"pair {row['pair']:z.0f}")
    if np.isfinite(span).all():
        axes.axvspan(*span, color=color, alpha=0.13, linewidth=0)
        details.append(f"{span[0]:z.0f} to {span[1]:z.0f} ms")
    if np.isfinite(row.get("stability", np.nan)):
        details.append(f"{row['stability']:.0%} stable")
    name = plain(row["name"], 28)
    weight = "normal" if is_unsure else "bold"
    _beside(axes, f"{number}: {name}", dy=4.5 * bool(details), color=color, size=9, weight=weight)
    _beside(axes, " · ".join(details), dy=-4.5, color="0.35", size=7)
    size = f"{course[peak]:.3g} nA·m\nat {times[peak]:z.0f} ms"
    axes.text(1.01, 0.5, size, transform=axes.transAxes, va="center", size=7.5, linespacing=1)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
