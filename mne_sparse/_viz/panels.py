"""A brain with a small plot for each source under it: the figures of rhythms and groups."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from textwrap import fill
from typing import Any

import mne
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.gridspec import SubplotSpec
from scipy import stats

from .._head.estimates import locate
from .._prepare.response import explained
from .._solvers.types import BoolArray, FloatArray
from .scalp import Scalp, draw_maps
from .scene import FALL, MAX_MARKERS, Findings, plain, row_label, table_locations
from .sources import Brain, drawing

_COLUMNS, _ROW_INCHES = 4, 2.4
# The characters in a line of a title, with all columns; and the level of significance.
_TITLE_WIDTH, _LEVEL = 30, 0.05

# Okabe and Ito's colours, which differ from the sources' own.
_COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_STYLES = ("-", "--", ":", "-.")
_SPANS = ("#F0E442", "#56B4E9", "#CC79A7", "#009E73")
# The share of a source's probability that is shaded, and the inches under the panels.
_SHADED, _SPARE = 0.5, 2.0
# The panels share a scale, on which a curve under this share of the largest is a flat line.
_FLAT = 0.02


@contextmanager
def _brain_over_panels(
    found: Findings,
    usual_title: str,
    spare: float = _SPARE,
    *,
    title: str | None = None,
    fig: FigureBase | None = None,
    show: bool = True,
    **options: Any,
) -> Iterator[tuple[FigureBase, dict[int, Axes], SubplotSpec]]:
    """Yield the figure, a titled plot for each numbered source, and ``spare`` inches below.

    A row that the table marks as ``flat`` gets no plot.
    """
    scene, table = found.scene(), found.table
    is_fall = (table["change_db"] < 0).to_numpy() if "change_db" in table else np.zeros(0, bool)
    if is_fall.any():
        scene = scene.with_falls(found.stc, found.probability, is_fall)
    brain = Brain.choose(scene, found.subjects_dir, **options)
    numbers = [n for n, row in table.head(MAX_MARKERS).iterrows() if not row.get("flat")]
    n_panels = len(numbers)
    n_rows = -(-n_panels // _COLUMNS)
    heights = [brain.height + 0.75, max(n_rows * _ROW_INCHES, 0.01), max(spare, 0.01)]
    total = sum(heights) + 2.2
    margins: dict[str, Any] = dict(left=0.02, right=0.98, top=1 - 0.75 / total, bottom=0.2 / total)
    with drawing(fig, (11, total), title or usual_title, show) as figure:
        grid = figure.add_gridspec(3, 1, height_ratios=heights, hspace=2.6 / total, **margins)
        brain.draw(figure, grid[0], named=True)
        if more := len(table) - n_panels:
            figure.text(0.98, 0.005, f"The table has {more} more sources.", ha="right")
        panels = {}
        if n_panels:
            inner = grid[1].subgridspec(1, 2, width_ratios=[0.05, 1], wspace=0)[1]
            cells = inner.subgridspec(n_rows, min(n_panels, _COLUMNS), hspace=0.9, wspace=0.25)
            for cell, number in enumerate(numbers):
                panels[number] = figure.add_subplot(cells[cell])
                _label_panel(panels[number], number, table.iloc[number], cells.ncols)
        yield figure, panels, grid[2]


def _label_panel(axes: Axes, number: int, row: pd.Series, n_columns: int) -> None:
    is_null = row.get("p_value", np.nan) >= _LEVEL
    colour = "0.45" if is_null else FALL if row.get("change_db", 0) < 0 else "k"
    title = fill(row_label(number, row), _TITLE_WIDTH * _COLUMNS // n_columns)
    axes.set_title(f"{title}\n{_facts(row)}".strip(), loc="left", size=9, color=colour)
    axes.set_facecolor("0.92" if is_null else "white")
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)


def _facts(row: pd.Series) -> str:
    """Return a row's change in power or else its confidence, and its p-value, where known."""
    facts, p_value = [], row.get("p_value", np.nan)
    if "change_db" in row:
        facts.append(f"{row['change_db']:+z.1f} dB")
    elif np.isfinite(row["confidence"]) and row["kind"] != "widespread":
        facts.append(f"confidence {row['confidence']:.2f}")
    if np.isfinite(p_value):
        facts.append(f"p = {p_value:.2g}" + " (n.s.)" * bool(p_value >= _LEVEL))
    return ", ".join(facts)


def plot_rhythm(
    found: Findings,
    freqs: FloatArray,
    spectra: FloatArray,
    band: tuple[float, float],
    reference: str,
    info: mne.Info,
    measured: FloatArray,
    residual: FloatArray,
    bads: list[str],
    **options: Any,
) -> Any:
    """Draw the sources, their ``spectra`` (2, n_sources, n_freqs), and the change on the scalp."""
    title = f"{band[0]:g} to {band[1]:g} Hz against the {reference}"
    with _brain_over_panels(found, title, **options) as (figure, panels, below):
        for number, axes in panels.items():
            axes.axvspan(*band, color="0.85", linewidth=0)
            data, usual = 1e18 * spectra[:, number]
            axes.semilogy(freqs, data, color=f"C{number}", label="Data")
            axes.semilogy(freqs, usual, "--", color="0.4", label=reference.title())
            axes.tick_params(which="minor", labelleft=False)
            axes.set_xlabel("Frequency (Hz)")
        if panels:
            panels[0].set_ylabel("Power ((nA·m)²/Hz)")
            panels[0].legend(fontsize=7, frameon=False)
        _draw_changes(figure, below, info, measured, residual, bads)
    return figure


def _draw_changes(
    figure: FigureBase,
    area: Any,
    info: mne.Info,
    measured: FloatArray,
    residual: FloatArray,
    bads: list[str],
) -> None:
    """Draw the measured and the fitted change in power, for the type with most channels."""
    types = info.get_channel_types()
    shown = [kind for kind in ("eeg", "mag", "grad") if kind in types]
    if not shown:
        return
    unit, scale = {"eeg": ("µV²", 1e12), "mag": ("fT²", 1e30), "grad": ("(fT/cm)²", 1e26)}[shown[0]]
    picks = [i for i, n in enumerate(info.ch_names) if types[i] == shown[0] and n not in bads]
    data, left = scale * measured[picks], scale * residual[picks]
    where = mne.pick_info(info, picks, verbose="error")
    if shown[0] == "grad":
        # MNE would join a planar pair into a size, which has no sign. Draw its mean power instead.
        places = np.round([channel["loc"][:3] for channel in where["chs"]], 4)
        _, first, pair = np.unique(places, axis=0, return_index=True, return_inverse=True)
        data, left = (np.bincount(pair, values) / np.bincount(pair) for values in (data, left))
        where = mne.pick_info(where, first, verbose="error")
        where.set_channel_types(dict.fromkeys(where.ch_names, "mag"), on_unit_change="ignore")
    maps = {"Measured change": data, "Fitted change": data - left}
    top, grid = abs(data).max() or 1.0, area.subgridspec(1, 5, width_ratios=[1.2, 1, 1, 0.06, 1.2])
    for column, (name, values) in enumerate(maps.items(), 1):
        axes = figure.add_subplot(grid[column])
        image = mne.viz.plot_topomap(
            values, where, axes=axes, vlim=(-top, top), cmap="RdBu_r", contours=0, show=False
        )[0]
        axes.set_title(name, size=9)
    figure.colorbar(image, cax=figure.add_subplot(grid[3]), label=unit)


def plot_group(
    found: Findings,
    times: FloatArray,
    time_courses: FloatArray,
    weights: FloatArray,
    conditions: list[str],
    groups: dict[Any, BoolArray],
    clusters: pd.DataFrame | None,
    tested: str,
    effect: list[str],
    info: mne.Info | None,
    scalp: FloatArray | None,
    **options: Any,
) -> Any:
    """Draw each source's conditions with 95% bands, the significant spans, and the scalp maps."""
    what = " − ".join(effect) or "all conditions"
    table = found.table
    title = f"Sources of {what} in {len(weights)} subjects: means and 95% confidence bands"
    means = np.array([time_courses[own].mean(0) for own in groups.values()])
    sizes = np.abs(means).max(axis=(0, 1, 3))
    # A widespread row sums the moments of the whole cortex, so it has a scale of its own.
    is_focal = (table["kind"] != "widespread").to_numpy()
    is_flat = sizes < _FLAT * sizes[is_focal].max(initial=0)
    if clusters is not None:
        is_flat[clusters.query("p_value < 0.05")["source"]] = False
    found = _most_probable(replace(found, table=table.assign(flat=is_flat)))
    with _brain_over_panels(found, title, **options) as (figure, numbered, below):
        focal = [axes for number, axes in numbered.items() if is_focal[number]]
        keys: dict[str, Any] = {}
        for number, axes in numbered.items():
            courses = 1e9 * time_courses[:, :, number]
            keys |= _draw_means(axes, 1e3 * times, courses, weights, conditions, groups)
            if clusters is not None:
                keys |= _draw_spans(axes, clusters, number, tested)
            _draw_orientation(axes, found, number)
            axes.axhline(0, color="0.6", linewidth=0.6, zorder=0)
            axes.set_xlabel("Time (ms)")
        for axes in focal[1:]:
            axes.sharey(focal[0])
        if focal:
            low, high = (f([a.dataLim.intervaly for a in focal]) for f in (np.min, np.max))
            focal[0].set_ylim(1.05 * low, high + 0.4 * (high - low))
        if numbered:
            numbered[min(numbered)].set_ylabel("Moment (nA·m)")
            _draw_legend(figure, below, keys)
        if info is not None and scalp is not None:
            _draw_scalp(figure, below, info, scalp, times, table["peak_time"].to_numpy(), what)
    return figure


def _draw_means(
    axes: Axes,
    times: FloatArray,
    courses: FloatArray,
    weights: FloatArray,
    conditions: list[str],
    groups: dict[Any, BoolArray],
) -> dict[str, Any]:
    """Draw one source's mean in each group and condition, and return the lines by their labels."""
    keys = {}
    for j, (group, own) in enumerate(groups.items()):
        mean, half = _mean_and_band(courses[own], weights[own])
        for i, name in enumerate(conditions):
            colour = _COLOURS[(j if len(groups) > 1 else i) % len(_COLOURS)]
            style = _STYLES[i % len(_STYLES) if len(groups) > 1 else 0]
            band = mean[i] - half[i], mean[i] + half[i]
            axes.fill_between(times, *band, color=colour, alpha=0.15, lw=0)
            label = plain(name if group is None else f"{group} (n = {own.sum()}), {name}", 60)
            (keys[label],) = axes.plot(times, mean[i], style, color=colour, lw=1.2)
    return keys


def plot_group_rhythm(
    found: Findings,
    power: FloatArray,
    conditions: list[str],
    groups: dict[Any, BoolArray],
    usual_title: str,
    **options: Any,
) -> Any:
    """Draw each subject's power (subjects, conditions, sources), and the means with 95% bars."""
    found = _most_probable(found)
    with _brain_over_panels(found, usual_title, 0.3, **options) as (figure, panels, below):
        keys: dict[str, Any] = {}
        for number, axes in panels.items():
            for j, (group, own) in enumerate(groups.items()):
                values, colour = power[own, :, number], _COLOURS[j % len(_COLOURS)]
                places = np.arange(len(conditions)) + 0.4 * ((j + 0.5) / len(groups) - 0.5)
                axes.plot(places, values.T, ".-", color=colour, alpha=0.2, lw=0.6, ms=3)
                label = plain(f"{'All' if group is None else group} (n = {own.sum()})")
                bars = _mean_and_band(values, np.ones(len(values)))
                keys[label] = axes.errorbar(places, *bars, fmt="o-", color=colour, ms=4, capsize=3)
            _draw_orientation(axes, found, number)
            axes.set_xticks(range(len(conditions)), [plain(name, 16) for name in conditions])
            axes.set_xlim(-0.5, len(conditions) - 0.5)
            low, high = axes.get_ylim()
            axes.set_ylim(low, high + 0.35 * (high - low))
        if panels:
            panels[0].set_ylabel("Power (dB re 1 (nA·m)²)")
            _draw_legend(figure, below, keys)
    return figure


def _most_probable(found: Findings) -> Findings:
    """Keep of each source only its own location and its most probable places."""
    if found.probability is None:
        return found
    probability, stc = found.probability.copy(), found.stc.copy()
    for column in probability.data.T:
        ranked = np.sort(column)[::-1]
        column[column < ranked[np.argmax(np.cumsum(ranked) >= _SHADED)]] = 0
    # A wide patch's outline is far less certain than its colour would suggest.
    located = np.isin(locate(stc, found.space), table_locations(found.table, found.space))
    stc.data[~located] = 0
    return replace(found, stc=stc, probability=probability)


def _mean_and_band(values: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the mean over subjects with the test's weights, and half its 95% interval."""
    n, shares = len(values), weights**2 / np.sum(weights**2)
    mean = np.tensordot(shares, values, 1)
    if n < 2:
        return mean, np.zeros_like(mean)
    variance = np.tensordot(shares**2 / (1 - shares), (values - mean) ** 2, 1)
    return mean, stats.t.ppf(0.975, n - 1) * np.sqrt(variance)


def _draw_spans(axes: Axes, clusters: pd.DataFrame, source: int, tested: str) -> dict[str, Any]:
    significant, keys = clusters[clusters["p_value"] < 0.05], {}
    if "term" not in significant:
        significant = significant.assign(term=tested)
    terms = list(significant["term"].unique())
    for row in significant[significant["source"] == source].itertuples():
        i = terms.index(row.term)  # Each term has its own lane.
        lane = (i / len(terms), (i + 1) / len(terms)) if len(terms) > 1 else (0, 1)
        style: dict[str, Any] = dict(color=_SPANS[i % len(_SPANS)], alpha=0.3, zorder=0, lw=0)
        label = f"{plain(row.term, 60)}: p < 0.05".removeprefix(": ")
        keys[label] = axes.axvspan(1e3 * row.tmin, 1e3 * row.tmax, *lane, **style)
    return keys


def _draw_legend(figure: FigureBase, below: Any, keys: dict[str, Any]) -> None:
    top = below.get_position(figure).y1
    style: dict[str, Any] = dict(ncols=min(len(keys), 5), frameon=False, fontsize=8)
    anchor = dict(loc="center", bbox_to_anchor=(0.5, top))
    figure.legend([*keys.values()], [*keys], **anchor, **style)  # type: ignore[call-overload]


def _draw_orientation(axes: Axes, found: Findings, number: int) -> None:
    """Draw the direction of a positive moment in a head, from above and from the right."""
    row, colour = found.table.iloc[number], f"C{number}"
    if row["kind"] == "widespread":
        return
    low, high = found.space.positions.min(0), found.space.positions.max(0)
    place = (row[["x_m", "y_m", "z_m"]].to_numpy(float) - (low + high) / 2) / np.max(high - low)
    direction = np.nan_to_num(row[["ori_x", "ori_y", "ori_z"]].to_numpy(float))
    inset = axes.inset_axes((0.0, 0.74, 1.0, 0.28), xlim=(-1.4, 4.2), ylim=(-1.4, 1.4))
    inset.set(aspect="equal", anchor="E")
    inset.set_axis_off()
    turn = np.linspace(0, 2 * np.pi, 121)
    for shift, plane, nose in ((0.0, [0, 1], np.pi / 2), (2.7, [1, 2], 2 * np.pi)):
        radius = 1 + np.maximum(0.25 - np.abs((turn - nose + np.pi) % (2 * np.pi) - np.pi), 0)
        inset.plot(shift + radius * np.cos(turn), radius * np.sin(turn), color="0.5", lw=0.7)
        start = 1.6 * place[plane] + [shift, 0]
        inset.plot(*start, "o", color=colour, ms=3.5)
        inset.plot(*np.transpose([start, start + direction[plane]]), color=colour, lw=1.5)


def _draw_scalp(
    figure: FigureBase,
    area: Any,
    info: mne.Info,
    scalp: FloatArray,
    times: FloatArray,
    peaks: FloatArray,
    what: str,
) -> None:
    """Draw the subjects' mean data and model at up to three of the sources' peaks."""
    measured, residual = (
        mne.EvokedArray(data, info, verbose="error") for data in (scalp[0], scalp[0] - scalp[1])
    )
    maps = Scalp(measured, residual)
    samples: list[int] = []
    for sample in np.abs(times[:, None] - peaks).argmin(0):
        if len(samples) < 3 and all(abs(sample - other) > len(times) / 20 for other in samples):
            samples.append(sample)
    samples = sorted(samples) or [int(maps.field_power().argmax())]
    types, n = info.get_channel_types(), len(samples)
    rows = area.subgridspec(3, 1, height_ratios=[0.3, 1, 0.12], hspace=0)
    grid = rows[1].subgridspec(1, n + 2, width_ratios=[1.7 - n / 2, *[1] * n, 1.7 - n / 2])
    for i, at in enumerate(samples):
        share = explained(measured.data[:, [at]], residual.data[:, [at]], types)
        titles = f"Data, {1e3 * times[at]:z.0f} ms", f"Model, {max(share, 0):z.0f}%"
        draw_maps(figure, grid[i + 1], maps, at, titles, samples, i == n - 1)
    share = max(explained(measured.data, residual.data, types), 0)
    text = (
        f"The sources explain {share:z.0f}% of the scalp variance of {plain(what, 60)}. Insets: a "
        "positive moment, from above and from the right. Shading: the 50% credible region."
    )
    figure.text(0.5, rows[2].get_position(figure).y0, text, ha="center", va="top", size=8)
