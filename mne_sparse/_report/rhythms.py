"""A rhythm's part of a report."""

from pathlib import Path
from typing import Any

from .._result.rhythm import RhythmFit
from .html import save_figure
from .methods_text import study_text
from .page import RENDERER, Page, best_zone, count_sources, figure_of_panels, source_table


def make_rhythm_page(
    fit: RhythmFit,
    title: str,
    stem: Path,
    band: tuple[float, float],
    against: str,
    options: dict[str, Any],
) -> Page:
    """Draw and describe a fit of band power."""
    table = fit.to_data_frame()
    figure = figure_of_panels(len(table), 2.0)
    fit.plot(fig=figure, title=title, renderer=RENDERER)
    pictures = {title: save_figure(figure, stem.with_suffix(".webp"))}
    overview = {
        "against": against,
        "rises": int((table["change_db"] > 0).sum()),
        "falls": int((table["change_db"] < 0).sum()),
        "best supported": best_zone(table),
        "faulty electrodes": ", ".join(fit.outlier_channels),
    }
    headline = count_sources(table) + "".join(
        f"\n    {row.change_db:+5.1f} dB at {row.peak_freq:.1f} Hz  {row.zone}, p={row.p_value:.2g}"
        for row in table.itertuples()
    )
    what = f"Sources of a change in {band[0]:g} to {band[1]:g} Hz power against {against}"
    methods, references = study_text(f"{what} were localised with fit_rhythms", [], table, options)
    return Page(pictures, source_table(table), headline, "", overview, methods, references)
