"""A whole epoch at a glance: where and when each source is active."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
import scipy

from .._solvers.types import BoolArray, FloatArray
from .scalp import UNITS, draw_maps, field_power, shown_types
from .scene import MAX_MARKERS, plain, widespread_share
from .sources import Brain

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase
    from matplotlib.gridspec import SubplotSpec

MAX_COMPONENTS = 5
#: A source counts as active from this share of its own peak.
_ACTIVE = 0.3
#: Seconds within which two peaks are one component.
_APART = 0.03


def activity(times: FloatArray, courses: FloatArray, table: "pd.DataFrame") -> BoolArray:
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


def draw_epoch(
    figure: "FigureBase",
    area: "SubplotSpec",
    brain_at: Callable[[float, BoolArray], Brain],
    table: "pd.DataFrame",
    courses: FloatArray,
    measured: mne.Evoked,
    residual: mne.Evoked,
    bads: list[str],
) -> None:
    """Draw the components above the butterfly plot, and each source's lane below it."""
    times, n_lanes = measured.times, min(len(courses), MAX_MARKERS)
    active, kinds = activity(times, courses, table), shown_types(measured)
    samples = main_components(times, field_power(measured, bads), courses, active)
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
        brain_at(times[sample], active[:, sample]).draw_picture(figure, parts[1], is_narrow=True)
        titles = ("Measured", "Fitted")
        draw_maps(
            figure,
            parts[2],
            measured,
            residual,
            bads,
            sample,
            titles,
            samples,
            sample == samples[-1],
        )

    lane = min(0.8, 2.9 / max(n_lanes, 1))
    heights = [max(4.3 - lane * n_lanes, 1.4) / len(kinds)] * len(kinds) + [lane] * n_lanes
    rows = halves[1].subgridspec(
        len(heights), 3, width_ratios=[2.3, 7.3, 1.0], height_ratios=heights, wspace=0, hspace=0.12
    )
    panels = [figure.add_subplot(rows[row, 1]) for row in range(len(heights))]
    for axes, kind in zip(panels, kinds, strict=False):
        _draw_butterfly(axes, measured, residual, kind, bads)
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


def _beside(axes: "Axes", text: str, y: float = 0.5, dy: float = 0, **style: Any) -> None:
    """Write to the left of an axes."""
    place: dict[str, Any] = dict(xycoords="axes fraction", textcoords="offset points")
    axes.annotate(text, (0, y), (-8, dy), ha="right", va="center", **place, **style)


def _draw_butterfly(
    axes: "Axes", measured: mne.Evoked, residual: mne.Evoked, kind: str, bads: list[str]
) -> None:
    picks = (np.array(measured.get_channel_types()) == kind) & ~np.isin(measured.ch_names, bads)
    (scale, unit), times = UNITS[kind], 1e3 * measured.times
    style: dict[str, Any] = dict(linewidth=0.5, rasterized=True)
    lines = axes.plot(times, scale * measured.data[picks].T, color="0.15", alpha=0.55, **style)
    left = scale * residual.data[picks]
    if len(left):
        band = axes.fill_between(
            times, left.min(0), left.max(0), color="C1", alpha=0.4, linewidth=0, zorder=3
        )
        labels = ["Measured", "Residual, range"]
        axes.legend(
            [lines[0], band],
            labels,
            loc="center right",
            bbox_to_anchor=(-0.1, 0.5),
            fontsize=8,
            frameon=False,
        )
    axes.set_ylabel(f"{kind.upper()} ({unit})", size=8)


def _draw_lane(
    axes: "Axes", times: FloatArray, course: FloatArray, row: "pd.Series", number: int
) -> None:
    """Draw one source on its own scale, with its name on the left and its size on the right."""
    color, peak = f"C{number}", np.abs(course).argmax()
    axes.axhline(0, color="0.75", linewidth=0.5)
    is_unsure = bool(row.get("unsure", False))
    axes.plot(times, course, color=color, linewidth=1.3, linestyle=":" if is_unsure else "-")
    span = 1e3 * np.array([row.get("onset", np.nan), row.get("offset", np.nan)], float)
    details = widespread_share(row) or [row["kind"]]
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
