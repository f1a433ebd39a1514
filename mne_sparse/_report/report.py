"""One self-contained HTML page of many fits."""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

import mne

from .._files import replacing
from .._group.cohort import MAP_RADIUS_MM, Cohort
from .html import alert, bullets, new_figure, save_figure, table_html
from .page import Page

_CAUTION = (
    "For research use only; not for diagnosis or treatment. These sources are estimates under the "
    "assumptions listed with each file."
)


@dataclass(frozen=True)
class Section:
    """What the report says of one file."""

    folder: Path  # of its pictures
    pages: Mapping[str, Page]
    notes: list[str]
    warnings: list[str]
    trials: list[dict[str, Any]]


def write_report(
    path: Path, sections: Mapping[str, Section], failures: Mapping[str, str], cohort: Cohort | None
) -> None:
    """Write the report of each file's conditions."""
    import pandas as pd

    report = mne.Report(title="mne-sparse report", verbose="error")
    report.add_html(_summary(sections, failures), "Summary", tags="summary")
    for number, (file, section) in enumerate(sections.items(), 1):
        where = dict(section=f"File {number}: {file}", tags="fit")
        for condition, page in section.pages.items():
            for title, picture in page.pictures.items():
                report.add_image(section.folder / picture, title, **where)
            report.add_html(page.table, f"Sources of {condition}", **where)
        if section.trials:
            trials = pd.DataFrame(section.trials).rename(columns={"left_out": "left out"})
            report.add_html(table_html(trials, index=False), "Trials", **where)
        notes = alert("warning", "Warnings:", section.warnings) + bullets(section.notes)
        report.add_html(notes, "Assumptions", **where)
    if cohort:
        _add_group_maps(report, cohort, sections, path.parent)
    report.add_html(_methods(sections), "Methods", tags="summary")
    with replacing(path) as partial:
        report.save(partial, open_browser=False, verbose="error")


def _summary(sections: Mapping[str, Section], failures: Mapping[str, str]) -> str:
    import pandas as pd

    rows = [
        {"file": file, "condition": name, **page.overview, "warnings": len(own.warnings) or ""}
        for file, own in sections.items()
        for name, page in own.pages.items()
    ]
    failed = [f"{file}: {reason}" for file, reason in failures.items()]
    return (
        f'<p class="alert alert-secondary">{_CAUTION}</p>'
        + alert("danger", "These files have no result:", failed)
        + table_html(pd.DataFrame(rows), index=False)
    )


def _add_group_maps(
    report: mne.Report, cohort: Cohort, sections: Mapping[str, Section], folder: Path
) -> None:
    for condition in cohort.group_map:
        if sum(condition in own.pages for own in sections.values()) > 1:
            figure = new_figure((11, 5.2))
            cohort.plot(condition, fig=figure)
            caption = f"The peak moments within {MAP_RADIUS_MM} mm, averaged over the files."
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                save_figure(figure, picture := Path(scratch, "group.webp"))
                report.add_image(
                    picture, condition, caption=caption, section="Group maps", tags="group"
                )


def _methods(sections: Mapping[str, Section]) -> str:
    """Return a paragraph for each set of files that were treated alike, and the references."""
    files_of: dict[str, dict[str, None]] = {}
    references: set[str] = set()
    for file, own in sections.items():
        for page in own.pages.values():
            files_of.setdefault(page.methods, {})[file] = None
            references.update(page.references)
    paragraphs = [
        f"<p><b>{escape(', '.join(files))}:</b> {escape(text)}</p>"
        if len(files_of) > 1
        else f"<p>{escape(text)}</p>"
        for text, files in files_of.items()
    ]
    return "".join(paragraphs) + "<h6>References</h6>" + bullets(sorted(references))
