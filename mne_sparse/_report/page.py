"""One fit's part of a report."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._result.fit import SparseFit
from .html import new_figure, save_figure, table_html
from .methods_text import methods_text

if TYPE_CHECKING:
    import pandas as pd

_MAX_ROWS = 30
_FORMATS = {
    **dict.fromkeys(("mni_x", "mni_y", "mni_z", "radius_mm", "extent_mm"), "{:.0f}"),
    **dict.fromkeys(("x_m", "y_m", "z_m", "peak_time"), "{:.3f}"),
    "zone_probability": "{:.2f}",
    "moment_nam": "{:.1f}",
}
_LEGEND = (
    "Positions: MNI305 in mm, or else the head frame in m. peak_time: seconds. moment_nam: nA·m. "
    "radius_mm: the ball that holds the source with 95% probability. extent_mm: patch radius."
)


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
    fit.plot(fig=figure, title=title, zones=zones)
    pictures = {title: save_figure(figure, stem.with_suffix(".webp"))}
    table = fit.to_data_frame()
    overview = {
        "trials": f"{fit.settings['nave']:g}",
        "sources": len(table),
        "best supported": table["zone"].fillna("").iloc[0] if len(table) else "",
        "variance explained": f"{fit.gof:.0f}%",
        "faulty electrodes": ", ".join(fit.outlier_channels),
        "converged": "yes" if fit.converged else "NO",
    }
    best = f", best in {overview['best supported']}" if overview["best supported"] else ""
    methods, references = methods_text(fit)
    headline = f"sources {len(table)}{best}"
    return Page(pictures, _source_table(table), headline, "", overview, methods, list(references))


def _source_table(table: "pd.DataFrame") -> str:
    if table.empty:
        return "<p>No source stands out from the noise.</p>"
    formatters = {column: form.format for column, form in _FORMATS.items()}
    more = f" The first {_MAX_ROWS} of {len(table)} rows are shown." * (len(table) > _MAX_ROWS)
    table = table.head(_MAX_ROWS).dropna(axis="columns", how="all")
    if "mni_x" in table:
        table = table.drop(columns=["x_m", "y_m", "z_m"])
    html = table_html(table, formatters=formatters)
    return f'{html}<p class="muted">{_LEGEND}{more}</p>'
