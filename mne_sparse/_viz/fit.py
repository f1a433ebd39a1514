"""The summary figure of a fit: brain, time courses and scalp maps."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from scipy.spatial import KDTree

from .._anatomy.geometry import fit_sphere
from .._problem.estimates import Estimate
from .._problem.notes import Notes, listed
from .._problem.space import Space
from .._solvers.types import FloatArray
from .scene import MAX_MARKERS, make_scene, plain
from .sources import Brain, finish, new_figure

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase
    from matplotlib.gridspec import SubplotSpec

FIT_FIGURE_SIZE = (11, 8.4)
_UNITS = {"eeg": (1e6, "µV"), "mag": (1e15, "fT"), "grad": (1e13, "fT/cm")}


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
    time: float | None = None,
    interactive: bool = False,
    fig: "FigureBase | None" = None,
    show: bool = True,
    **options: Any,
) -> Any:
    """Draw a fit. Sources have the numbers of the table's rows; see :func:`plot_sources`."""
    if subjects_dir is not None and not Path(subjects_dir).expanduser().is_dir():
        # A saved fit names the folder of the machine that made it.
        Notes().warn(f"subjects_dir {subjects_dir} is not a folder, so the figure does without.")
        subjects_dir = None
    markers = KDTree(space.positions).query(table[["x_m", "y_m", "z_m"]].to_numpy(float))[1]
    brain = Brain.choose(
        make_scene(stc, space, probability, time, markers), subjects_dir, **options
    )
    if interactive:
        return brain.open_window(title, show)

    figure = new_figure(fig, (FIT_FIGURE_SIZE[0], FIT_FIGURE_SIZE[1] - 4 + brain.height), title)
    margins: dict[str, Any] = dict(left=0.02, right=0.98, top=0.92, bottom=0.06, hspace=0.08)
    grid = figure.add_gridspec(2, 1, height_ratios=[brain.height + 0.75, 2.7], **margins)
    brain.draw(figure, grid[0], named=True)
    below = grid[1].subgridspec(1, 4, width_ratios=[0.5, 4.3, 0.2, 5.5], wspace=0)
    sample = _peak_sample(measured, outlier_channels)
    if time is not None:
        sample = int(np.abs(measured.times - time).argmin())
    _draw_courses(
        figure.add_subplot(below[1]), 1e3 * measured.times, 1e9 * time_courses, table, sample
    )
    _draw_maps(figure, below[3], measured, residual, outlier_channels, sample)
    return finish(figure, show and fig is None)


def _peak_sample(measured: mne.Evoked, faulty: list[str]) -> int:
    """Return when the sound channels are strongest, each sensor type counting the same."""
    types = np.array(measured.get_channel_types())
    sound = ~np.isin(measured.ch_names, faulty)
    powers = [measured.data[sound & (types == kind)].var(axis=0) for kind in set(types[sound])]
    return int(np.argmax(sum(power / (power.max() or 1) for power in powers)))


def _draw_courses(
    axes: "Axes", times: FloatArray, courses: FloatArray, table: "pd.DataFrame", sample: int
) -> None:
    marker = "o" if len(times) < 3 else None
    if len(courses) > MAX_MARKERS:
        rest = courses[MAX_MARKERS : 20 * MAX_MARKERS]
        lines = axes.plot(times, rest.T, color="0.8", linewidth=0.6, marker=marker)
        lines[0].set_label(f"{len(courses) - MAX_MARKERS} more")
    for number, (course, zone) in enumerate(
        zip(courses[:MAX_MARKERS], table["zone"], strict=False)
    ):
        label = f"{number}: {plain(zone)}" if isinstance(zone, str) else str(number)
        axes.plot(times, course, color=f"C{number}", marker=marker, label=label)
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


def _draw_maps(
    figure: "FigureBase",
    area: "SubplotSpec",
    measured: mne.Evoked,
    residual: mne.Evoked,
    faulty: list[str],
    sample: int,
) -> None:
    """Draw a row of three maps on one scale for EEG, and one for MEG."""
    types = np.array(measured.get_channel_types())
    kinds = [k for k in _UNITS if k in types and not (k == "grad" and "mag" in types)]
    grid = area.subgridspec(len(kinds), 4, width_ratios=[1, 1, 1, 0.3], wspace=0.08)
    data, left = measured.data[:, sample], residual.data[:, sample]
    maps = {
        f"Measured, {1e3 * measured.times[sample]:.0f} ms": data,
        "Fitted": data - left,
        "Residual": left,
    }
    for row, kind in enumerate(kinds):
        picks = np.flatnonzero(types == kind)
        info = mne.pick_info(measured.info, picks, verbose=False)
        is_faulty = np.isin(info.ch_names, faulty)
        scale, unit = _UNITS[kind]
        top = scale * np.abs(data[picks][~is_faulty]).max(initial=0) or 1.0
        for column, (name, values) in enumerate(maps.items()):
            axes = figure.add_subplot(grid[row, column])
            shown = scale * values[picks]
            shown[is_faulty] = np.clip(shown[is_faulty], -top, top)  # or it would swamp the map
            image = _draw_map(axes, shown, info, is_faulty, top)
            if row == 0:
                axes.set_title(name, size=9)
        if image is not None:
            bar = figure.colorbar(image, axes.inset_axes((1.05, 0.15, 0.05, 0.7)))
            bar.ax.set_title(unit, size=8)
            bar.ax.tick_params(labelsize=7)
        if is_faulty.any():
            axes.set_xlabel(
                f"× faulty: {plain(listed(np.array(info.ch_names)[is_faulty], 4))}", size=8
            )


def _draw_map(axes: "Axes", values: FloatArray, info: mne.Info, faulty: Any, top: float) -> Any:
    """Draw one scalp map and return its image, or say that the layout allows none."""
    kind = info.get_channel_types()[0]
    sphere = (0.0, 0.0, 0.0, 0.095)
    positions = np.array([ch["loc"][:3] for ch in info["chs"]], float)
    if (
        kind == "eeg"
        and len(positions) > 5
        and np.isfinite(positions).all()
        and np.ptp(positions, axis=0).all()
    ):
        centre, radius = fit_sphere(positions)
        if 0.06 < radius < 0.13:
            sphere = (centre[0], centre[1], centre[2], radius)
    planar = kind == "grad"  # MNE joins each pair into a size
    try:
        return mne.viz.plot_topomap(
            values,
            info,
            axes=axes,
            sphere=sphere,
            vlim=(0 if planar else -top, top),
            cmap="Reds" if planar else "RdBu_r",
            mask=faulty if faulty.any() and not planar else None,
            mask_params=dict(marker="X", markersize=9, markerfacecolor="k", markeredgecolor="w"),
            contours=np.linspace(-top, top, 8),
            show=False,
        )[0]
    except (ValueError, RuntimeError):  # Too few sensors, or two in one place.
        axes.clear()
        axes.set_axis_off()
        axes.text(0.5, 0.5, "No map for this\nsensor layout", ha="center", va="center", size=8)
        return None
