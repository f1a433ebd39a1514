"""One self-contained HTML page of many fits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne

from .._files import replacing
from .._group.cohort import MAP_RADIUS_MM, Cohort
from .._result.fit import SparseFit
from .methods_text import methods_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_CAUTION = (
    "For research use only; not for diagnosis or treatment. These sources are estimates under the "
    "assumptions listed with each file."
)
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
    """One fit's part of a report. Its picture waits on disk."""

    picture: Path
    table: str
    overview: dict[str, Any]
    methods: tuple[str, tuple[str, ...]]


def make_page(fit: SparseFit, title: str, picture: Path, zones: Any) -> Page:
    """Draw and describe a fit."""
    from .._viz.fit import FIT_FIGURE_SIZE

    figure = _figure(FIT_FIGURE_SIZE)
    fit.plot(fig=figure, title=title, zones=zones)
    _save(figure, picture)
    table = fit.to_data_frame()
    overview = {
        "trials": f"{fit.settings['nave']:g}",
        "sources": len(table),
        "best supported": table["zone"].fillna("").iloc[0] if len(table) else "",
        "variance explained": f"{fit.gof:.0f}%",
        "faulty electrodes": ", ".join(fit.outlier_channels),
        "converged": "yes" if fit.converged else "NO",
    }
    return Page(picture, _source_table(table), overview, methods_text(fit))


def write_report(
    path: Path, pages: Mapping[str, Mapping[str, Page]], cohort: Cohort, scratch: Path
) -> None:
    """Write the report of each file's conditions."""
    import pandas as pd

    report = mne.Report(title="mne-sparse report", verbose="error")
    rows = [
        {"file": file, "condition": condition, **page.overview}
        for file, own in pages.items()
        for condition, page in own.items()
    ]
    summary = f'<p class="alert alert-warning">{_CAUTION}</p>'
    if cohort.failures:
        failures = _bullets([f"{file}: {reason}" for file, reason in cohort.failures.items()])
        summary += f'<div class="alert alert-danger">These files have no result:{failures}</div>'
    report.add_html(summary + _table(pd.DataFrame(rows), index=False), "Summary", tags="summary")

    for condition in cohort.group_map:
        if sum(condition in own for own in pages.values()) > 1:
            figure = _figure((11, 5.2))
            cohort.plot(condition, fig=figure)
            _save(figure, scratch / "group.webp")
            caption = f"The peak moments within {MAP_RADIUS_MM} mm, averaged over the files."
            where = dict(section="Group maps", tags="group")
            report.add_image(scratch / "group.webp", condition, caption=caption, **where)

    for number, (file, own) in enumerate(pages.items(), 1):
        where = dict(section=f"File {number}: {file}", tags="fit")
        for condition, page in own.items():
            report.add_image(page.picture, condition, **where)
            report.add_html(page.table, f"Sources of {condition}", **where)
        report.add_html(_bullets(cohort.assumptions[file]), "Assumptions", **where)

    report.add_html(_methods(pages), "Methods", tags="summary")
    with replacing(path) as partial:
        report.save(partial, open_browser=False, verbose="error")


def _figure(size: tuple[float, float]) -> "Figure":
    """Return a figure that pyplot does not know of, so that it needs no screen and is freed."""
    from matplotlib.figure import Figure

    return Figure(size, facecolor="white")


def _save(figure: "Figure", path: Path) -> None:
    figure.savefig(path, dpi=110, pil_kwargs={"quality": 88, "method": 2})


def _source_table(table: "pd.DataFrame") -> str:
    if table.empty:
        return "<p>No source stands out from the noise.</p>"
    formatters = {column: form.format for column, form in _FORMATS.items()}
    more = f" The first {_MAX_ROWS} of {len(table)} rows are shown." * (len(table) > _MAX_ROWS)
    table = table.head(_MAX_ROWS).dropna(axis="columns", how="all")
    if "mni_x" in table:
        table = table.drop(columns=["x_m", "y_m", "z_m"])
    html = _table(table, formatters=formatters)
    return f'{html}<p class="small text-muted">{_LEGEND}{more}</p>'


def _table(table: "pd.DataFrame", **options: Any) -> str:
    style = dict(classes="table table-sm table-striped small", border=0, justify="left", na_rep="")
    return f'<div class="table-responsive">{table.to_html(escape=True, **style, **options)}</div>'


def _bullets(lines: Sequence[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(line)}</li>" for line in lines) + "</ul>"


def _methods(pages: Mapping[str, Mapping[str, Page]]) -> str:
    """Return a paragraph for each set of files that were treated alike, and the references."""
    files_of: dict[str, dict[str, None]] = {}
    references: set[str] = set()
    for file, own in pages.items():
        for page in own.values():
            files_of.setdefault(page.methods[0], {})[file] = None
            references.update(page.methods[1])
    paragraphs = [
        f"<p><b>{escape(', '.join(files))}:</b> {escape(text)}</p>"
        if len(files_of) > 1
        else f"<p>{escape(text)}</p>"
        for text, files in files_of.items()
    ]
    return "".join(paragraphs) + "<h6>References</h6>" + _bullets(sorted(references))
