"""Scalp maps of the measured, fitted and residual fields."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.gridspec import SubplotSpec

from .._head.geometry import fit_sphere
from .._solvers.types import FloatArray, IntArray
from .._utils.notes import listed
from .scene import plain

UNITS = {"eeg": (1e6, "µV"), "mag": (1e15, "fT"), "grad": (1e13, "fT/cm")}


@dataclass(frozen=True)
class Scalp:
    """Some data at the sensors, what a fit leaves of them, and the channels that it found bad."""

    measured: mne.Evoked
    residual: mne.Evoked
    bads: Sequence[str] = ()

    @property
    def kinds(self) -> list[str]:
        """The sensor types to draw: EEG, and one kind of MEG."""
        types = self.measured.get_channel_types()
        return [kind for kind in UNITS if kind in types and not (kind == "grad" and "mag" in types)]

    def sound(self, kind: str) -> IntArray:
        """Return the channels of one type that are not bad."""
        is_kind = np.array(self.measured.get_channel_types()) == kind
        return np.flatnonzero(is_kind & ~np.isin(self.measured.ch_names, self.bads))

    def field_power(self) -> FloatArray:
        """Return the global field power of the sound channels, each type counting the same."""
        picks = map(self.sound, set(self.measured.get_channel_types()))
        powers = [self.measured.data[rows].var(axis=0) for rows in picks if len(rows)]
        return np.sqrt(sum(power / (power.max() or 1) for power in powers))


def draw_maps(
    figure: FigureBase,
    area: SubplotSpec,
    scalp: Scalp,
    sample: int,
    titles: Sequence[str],
    scaled_on: Sequence[int],
    has_key: bool = True,
) -> None:
    """Draw a row for EEG and one for MEG: the measured, fitted and, given a title, residual maps.

    The maps of a row share a scale, which holds the data at the samples ``scaled_on``.
    """
    measured, kinds = scalp.measured, scalp.kinds
    if not kinds:
        return
    grid = area.subgridspec(len(kinds), len(titles), wspace=0.08)
    data, left = measured.data[:, sample], scalp.residual.data[:, sample]
    for row, kind in enumerate(kinds):
        picks = np.flatnonzero(np.array(measured.get_channel_types()) == kind)
        info = mne.pick_info(measured.info, picks, verbose=False)
        is_bad = np.isin(info.ch_names, scalp.bads)
        scale, unit = UNITS[kind]
        top = scale * np.abs(measured.data[picks[~is_bad]][:, scaled_on]).max(initial=0) or 1.0
        for column, (title, values) in enumerate(
            zip(titles, (data, data - left, left), strict=False)
        ):
            axes = figure.add_subplot(grid[row, column])
            shown = scale * values[picks]
            shown[is_bad] = np.clip(shown[is_bad], -top, top)  # or it would swamp the map
            image = _draw_map(axes, shown, info, is_bad, top, sensors=len(titles) > 2)
            if row == 0:
                axes.set_title(title, size=9 if len(titles) > 2 else 7, pad=2, y=1)
        if image is not None and has_key:
            bar = figure.colorbar(image, axes.inset_axes((1.08, 0.15, 0.05, 0.7)))
            bar.ax.set_title(unit, size=8, y=1)
            bar.ax.tick_params(labelsize=7)
        if is_bad.any() and has_key:
            names = listed(np.array(info.ch_names)[is_bad], 4)
            axes.set_xlabel(f"× bad: {plain(names)}", size=8)


def _draw_map(
    axes: Axes, values: FloatArray, info: mne.Info, bads: Any, top: float, sensors: bool
) -> Any:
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
            sensors=sensors,
            sphere=sphere,
            vlim=(0 if planar else -top, top),
            cmap="Reds" if planar else "RdBu_r",
            mask=bads if bads.any() and not planar else None,
            mask_params=dict(marker="X", markersize=9, markerfacecolor="k", markeredgecolor="w"),
            contours=np.linspace(-top, top, 8),
            show=False,
        )[0]
    except (ValueError, RuntimeError):  # Too few sensors, or two in one place.
        axes.clear()
        axes.set_axis_off()
        axes.text(0.5, 0.5, "No map for this\nsensor layout", ha="center", va="center", size=8)
        return None
