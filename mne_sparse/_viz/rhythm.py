"""The figure of a change in band power."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne

from .._head.estimates import Estimate
from .._head.space import Space
from .._solvers.types import FloatArray
from .panels import brain_over_panels
from .sources import finish

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import FigureBase


def plot_rhythm(
    *,
    stc: Estimate,
    space: Space,
    probability: Estimate | None,
    table: "pd.DataFrame",
    freqs: FloatArray,
    spectra: FloatArray,
    band: tuple[float, float],
    reference: str,
    info: mne.Info,
    measured: FloatArray,
    residual: FloatArray,
    outlier_channels: list[str],
    subjects_dir: str | Path | None,
    title: str | None = None,
    fig: "FigureBase | None" = None,
    show: bool = True,
    **options: Any,
) -> Any:
    """Draw the sources, their ``spectra`` (2, n_sources, n_freqs), and the change on the scalp."""
    title = title or f"{band[0]:g} to {band[1]:g} Hz against the {reference}"
    figure, panels, below = brain_over_panels(
        stc, space, probability, table, subjects_dir, title, fig, 2.0, options
    )
    for number, axes in panels.items():
        axes.axvspan(*band, color="0.85", linewidth=0)
        axes.semilogy(freqs, 1e18 * spectra[0, number], color=f"C{number}", label="Data")
        axes.semilogy(freqs, 1e18 * spectra[1, number], "--", color="0.4", label=reference.title())
        axes.tick_params(which="minor", labelleft=False)
        axes.set_xlabel("Frequency (Hz)")
    if panels:
        panels[0].set_ylabel("Power ((nA·m)²/Hz)")
        panels[0].legend(fontsize=7, frameon=False)
    _draw_changes(figure, below, info, measured, residual, outlier_channels)
    return finish(figure, show and fig is None)


def _draw_changes(
    figure: "FigureBase",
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
    data = scale * measured[picks]
    maps = {"Measured change": data, "Fitted change": data - scale * residual[picks]}
    # Planar gradiometers share positions, and a power needs no pairing: draw them as points.
    where = mne.pick_info(info, picks, verbose="error")
    if shown[0] == "grad":
        where = mne.channels.find_layout(where, "grad").pos[:, :2]
        where = 0.18 * (where - where.mean(0))
    top, grid = abs(data).max() or 1.0, area.subgridspec(1, 5, width_ratios=[1.2, 1, 1, 0.06, 1.2])
    for column, (name, values) in enumerate(maps.items(), 1):
        axes = figure.add_subplot(grid[column])
        image = mne.viz.plot_topomap(
            values, where, axes=axes, vlim=(-top, top), cmap="RdBu_r", contours=0, show=False
        )[0]
        axes.set_title(name, size=9)
    figure.colorbar(image, cax=figure.add_subplot(grid[3]), label=unit)
