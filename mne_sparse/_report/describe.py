"""What each kind of result tells the page builder."""

from functools import partial
from math import isnan
from typing import TYPE_CHECKING, Any

from .._result.fit import SparseFit
from .._result.names import WIDESPREAD, display_names, is_unsure, shown_confidence
from .._result.rhythm import RhythmFit
from .._solvers.types import SURE
from .._viz.scene import widespread_share
from .html import new_figure
from .methods_text import Sentence
from .page import RENDERER, Description

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MAX_LINES = 12


def describe_response(
    fit: SparseFit, title: str, zones: Any, is_shared: bool = False
) -> Description:
    """Describe the fit of an evoked response, whose sources other conditions may share."""
    from .._viz.fit import FIT_FIGURE_SIZE

    table = fit.to_data_frame()
    # Shared rows are in one order for all conditions, whose first may be silent in this one.
    ranked = table.sort_values("moment_nam", key=abs, ascending=False) if is_shared else table
    return Description(
        fit,
        {title: partial(_draw, fit, FIT_FIGURE_SIZE, title=title, zones=zones)},
        headline=f"{_count(ranked)}, {fit.explained:z.0f}% of the variance{_timeline(table)}",
        overview={
            "trials": f"{fit.settings['nave']:g}",
            "sources": len(table),
            "strongest" if is_shared else "best supported": _best_name(ranked),
            "variance explained": f"{fit.explained:z.0f}%",
            "artefacts": ", ".join(fit.artefacts),
            "bad channels": ", ".join(fit.outlier_channels),
            "converged": "" if fit.converged else "NO",
        },
        doubt=fit.doubt,
    )


def describe_rhythm(fit: RhythmFit, title: str, against: str) -> Description:
    """Describe a fit of band power."""
    table, settings = fit.to_data_frame(), fit.settings
    rows = (
        f"\n    {row.change_db:+5.1f} dB at {row.peak_freq:.1f} Hz  {row.name}, p={row.p_value:.2g}"
        + _confidence(confidence)
        for row, confidence in zip(table.itertuples(), shown_confidence(table), strict=True)
    )
    band = f"{settings['fmin']:g} to {settings['fmax']:g} Hz"
    return Description(
        fit,
        {title: partial(_draw, fit, _size_of_panels(len(table), 2.0), title=title)},
        headline=_count(table) + "".join(rows),
        overview={
            "against": against,
            "rises": int((table["change_db"] > 0).sum()),
            "falls": int((table["change_db"] < 0).sum()),
            "best supported": _best_name(table),
            "bad channels": ", ".join(fit.outlier_channels),
        },
        what=f"Sources of a change in {band} power against {against} were localised",
        sentences=[Sentence("Their p-values come from a permutation test of cross-spectra")],
    )


def _draw(fit: Any, size: tuple[float, float], **options: Any) -> "Figure":
    figure = new_figure(size)
    fit.plot(fig=figure, renderer=RENDERER, **options)
    return figure


def _size_of_panels(n_sources: int, spare: float) -> tuple[float, float]:
    """Return room for a brain, a panel for each source, and ``spare`` inches."""
    return 11, 7 + 2.2 * -(-min(n_sources, 10) // 4) + spare


def _best_name(table: "pd.DataFrame") -> str:
    """Return the name of the first row that claims a place."""
    return next(iter(display_names(table[table["kind"] != WIDESPREAD])), "")


def _count(table: "pd.DataFrame") -> str:
    """Say how many sources there are, and where the best supported is."""
    best = _best_name(table)
    unsure = f" ({is_unsure(table).sum()} unsure)" * bool(is_unsure(table).any())
    n_widespread = int((table["kind"] == WIDESPREAD).sum())
    widespread = f" and {n_widespread} widespread" * bool(n_widespread)
    count = f"sources {len(table) - n_widespread}{unsure}{widespread}"
    return count + f", best in {best}" * bool(best)


def _timeline(table: "pd.DataFrame") -> str:
    """Return a line for each source: the sure ones in the order of their peaks, then the rest."""
    lines = []
    shown = table.assign(unsure=is_unsure(table), confidence=shown_confidence(table))
    shown = shown.head(_MAX_LINES).sort_values(["unsure", "peak_time"], kind="stable")
    for _, row in shown.iterrows():
        span = f"{1e3 * row.onset:5.0f} to {1e3 * row.offset:4.0f} ms" * (row.onset == row.onset)
        when = f"at {1e3 * row.peak_time:z.0f} ms"
        if row.kind == WIDESPREAD:
            facts = [WIDESPREAD, *widespread_share(row), f"peak {when}"]
        else:
            facts = [f"{row['name']} ({row.kind})", f"{abs(row.moment_nam):.3g} nAm {when}"]
        lines.append(f"\n  {span}  {', '.join(facts)}{_confidence(row.confidence)}")
    return "".join(lines)


def _confidence(confidence: float) -> str:
    if isnan(confidence):
        return ""
    return f", confidence {confidence:.2f}" + " (unsure)" * bool(confidence < SURE)
