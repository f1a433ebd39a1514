"""One fit's part of a report."""

from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._result.fit import SparseFit
from .html import new_figure, save_figure, table_html
from .methods_text import methods_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# OpenGL would double the time of a short run, and draw differently from machine to machine.
RENDERER = "matplotlib"
_MAX_ROWS, _MAX_LINES = 30, 12
_FORMATS = {
    **dict.fromkeys(("mni_x", "mni_y", "mni_z", "radius_mm", "extent_mm", "pair"), "{:.0f}"),
    **dict.fromkeys(
        ("x_m", "y_m", "z_m", "peak_time", "onset", "offset", "tmin", "tmax"), "{:.3f}"
    ),
    **dict.fromkeys(("zone_probability", "stability", "prevalence"), "{:.2f}"),
    **dict.fromkeys(
        ("moment_nam", "mean_nam", "difference_nam", "change_nam", "change_db", "peak_freq"),
        "{:.1f}",
    ),
    "p_value": "{:.2g}",
}
_LEGEND = {
    "mni_x": "Positions: MNI305 in mm.",
    "x_m": "Positions: the head frame in m.",
    "onset": "onset, offset: the first and last second at which it can be told from silence.",
    "moment_nam": "moment_nam: nA·m at peak_time (s).",
    "mean_nam": "mean_nam: its signed mean, which noise does not inflate; compare this one.",
    "change_db": "change_db: its power against the reference. peak_freq: Hz.",
    "radius_mm": "radius_mm: the ball that holds the source with 95% probability.",
    "extent_mm": "extent_mm: patch radius.",
    "pair": "pair: the row of its mirror image.",
    "prevalence": "prevalence: the share of the subjects who show it.",
}
_FIRST = ("zone", "kind", "onset", "peak_time", "offset")


@dataclass(frozen=True)
class Page:
    """A fit, drawn and described. Its pictures wait on disk."""

    pictures: dict[str, str]  # the file of each title
    table: str
    headline: str
    doubt: str
    overview: dict[str, Any]
    methods: str
    references: list[str]


def make_page(fit: SparseFit, title: str, stem: Path, zones: Any) -> Page:
    """Draw and describe a fit."""
    from .._viz.fit import FIT_FIGURE_SIZE

    figure = new_figure(FIT_FIGURE_SIZE)
    fit.plot(fig=figure, title=title, zones=zones, renderer=RENDERER)
    pictures = {title: save_figure(figure, stem.with_suffix(".webp"))}
    table = fit.to_data_frame()
    overview = {
        "trials": f"{fit.settings['nave']:g}",
        "sources": len(table),
        "best supported": best_zone(table),
        "variance explained": f"{fit.explained:.0f}%",
        "artefacts": ", ".join(fit.artefacts),
        "faulty electrodes": ", ".join(fit.outlier_channels),
        "converged": "" if fit.converged else "NO",
    }
    headline = f"{count_sources(table)}, {fit.explained:.0f}% of the variance{timeline(table)}"
    methods, references = methods_text(fit)
    return Page(pictures, source_table(table), headline, fit.doubt, overview, methods, references)


def figure_of_panels(n_sources: int, spare: float) -> "Figure":
    """Return a figure tall enough for a brain, a panel for each source, and ``spare`` inches."""
    return new_figure((11, 7 + 2.2 * -(-min(n_sources, 10) // 4) + spare))


def best_zone(table: "pd.DataFrame") -> str:
    """Return the zone of the best supported source, or an empty string."""
    return table["zone"].fillna("").iloc[0] if len(table) else ""


def count_sources(table: "pd.DataFrame") -> str:
    """Say how many sources there are, and where the best supported is."""
    best = best_zone(table)
    return f"sources {len(table)}" + f", best in {best}" * bool(best)


def timeline(table: "pd.DataFrame") -> str:
    """Return a line for each source, in the order of their peaks: when, where and how strong."""
    lines = []
    for row in table.head(_MAX_LINES).sort_values("peak_time", kind="stable").itertuples():
        span = f"{1e3 * row.onset:5.0f} to {1e3 * row.offset:4.0f} ms" * (row.onset == row.onset)
        zone = row.zone if isinstance(row.zone, str) else f"source {row.Index}"
        peak = f"{abs(row.moment_nam):.3g} nAm at {1e3 * row.peak_time:.0f} ms"
        lines.append(f"\n  {span}  {zone} ({row.kind}), {peak}")
    return "".join(lines)


def source_table(table: "pd.DataFrame") -> str:
    """Return a fit's table without its empty columns, and what the others mean."""
    if table.empty:
        return "<p>No source stands out from the noise.</p>"
    more = f" The first {_MAX_ROWS} of {len(table)} rows are shown." * (len(table) > _MAX_ROWS)
    table = table.head(_MAX_ROWS).dropna(axis="columns", how="all")
    unwanted = ["explained", "hemi"] + ["x_m", "y_m", "z_m"] * ("mni_x" in table)
    if "atlas" in table and table["atlas"].nunique() == 1:
        unwanted, more = (
            [*unwanted, "atlas"],
            f" Atlas: {escape(table['atlas'].dropna().iloc[0])}.{more}",
        )
    columns = [*(c for c in _FIRST if c in table), *(c for c in table if c not in _FIRST)]
    table = table[[column for column in columns if column not in unwanted]]
    legend = " ".join(text for column, text in _LEGEND.items() if column in table)
    return f'{formatted(table)}<p class="muted">{legend}{more}</p>'


def formatted(table: "pd.DataFrame", **options: Any) -> str:
    """Return a table with each number to its meaningful digits."""
    return table_html(table, formatters={c: f.format for c, f in _FORMATS.items()}, **options)
