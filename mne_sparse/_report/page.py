"""The report: one self-contained page, from the template ``report.html``."""

import base64
import io
import json
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, partial
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import mne
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .._fit.cohort import MAP_RADIUS_MM, group_maps, plot_group_map
from .._head.anatomy import subject_mri
from .._head.fsaverage import subject_folder
from .._result.names import WIDESPREAD, display_names, shown_confidence
from .._solvers.types import DEEP, FloatArray
from .._utils.files import replacing
from .._viz.scene import make_scene
from .._viz.sources import Brain, plot_brain
from .methods_text import Sentence, methods_text

_MAX_ROWS = 30
_FORMATS = {
    "{:z.0f}": "mni_x mni_y mni_z scanner_x scanner_y scanner_z radius_mm extent_mm pair n_spikes "
    "explained",
    "{:.1f}": "moment_nam mean_nam difference_nam change_nam change_db peak_freq lag_ms "
    "lag_error_ms",
    "{:.2f}": "confidence confidence_error zone_probability lobe_probability stability prevalence "
    "ori_x ori_y ori_z",
    "{:.3f}": "x_m y_m z_m peak_time onset offset tmin tmax",
    "{:.2g}": "p_value",
    "{:.3g}": "estimate_nam estimate_db",
}
_LEGEND = {
    "name": "name: the narrowest zone, group of zones or lobe that has half the probability.",
    "confidence": (
        "confidence: the probability of a source within 20 mm at that time. "
        "Under 0.7 a row is unsure: do not report it as a finding."
    ),
    "confidence_error": "confidence_error: its Monte Carlo error.",
    "explained": (
        "explained: the row's per cent of the variance. Widespread activity comes from all over "
        "the cortex, and its position is only the peak of its map. A deep source is not on the "
        "cortex, and its confidence is that of any deep source at that time."
    ),
    "mni_x": "Positions: MNI305 in mm.",
    "x_m": "Positions: the head frame in m.",
    "onset": "onset, offset: the first and last second at which it can be told from silence.",
    "moment_nam": "moment_nam: nA·m at peak_time (s).",
    "mean_nam": "mean_nam: its signed mean, which noise does not inflate; compare this one.",
    "lag_ms": "lag_ms: how much later than row 0 it rises; lag_error_ms: its standard error.",
    "change_db": "change_db: its power against the reference. peak_freq: Hz.",
    "radius_mm": "radius_mm: the ball that holds the source with 95% probability.",
    "extent_mm": "extent_mm: patch radius.",
    "pair": "pair: the row of its mirror image.",
    "prevalence": "prevalence: the share of the subjects who show it.",
}
_FIRST = (
    "name confidence confidence_error zone zone_probability p_value kind onset peak_time offset"
)


class Picture(NamedTuple):
    """A figure that is yet to be drawn."""

    size: tuple[float, float]  # inches
    draw: Callable[[Figure], Any]

    def encoded(self) -> str:
        """Draw it, unknown to pyplot, so that it needs no screen and is freed."""
        import PIL.WebPImagePlugin  # noqa: F401  Or Pillow loads every format to find this one.

        figure, file = Figure(self.size, facecolor="white"), io.BytesIO()
        self.draw(figure)
        figure.savefig(file, format="webp", dpi=110, pil_kwargs={"quality": 88, "method": 2})
        return base64.b64encode(file.getvalue()).decode()


@dataclass(frozen=True)
class Description:
    """A result, and what only its kind knows about showing it."""

    fit: Any  # It has settings, to_data_frame and save.
    figures: dict[str, Picture]  # by title
    headline: str  # for the terminal
    overview: dict[str, Any]  # its row in the report's summary
    doubt: str = ""
    has_volume: bool = False  # whether its NIfTI file is wanted on the template too
    what: str = ""  # how the methods paragraph begins, if not with the window
    sentences: list[Sentence] = field(default_factory=list)  # what the paragraph adds
    tables: list[tuple[str, str]] = field(default_factory=list)  # further ones: title and HTML
    result: list[str] = field(default_factory=list)  # what the report leads with


@dataclass(frozen=True)
class Findings:
    """What an analysis found in one file, or in a group."""

    descriptions: dict[str, Description]  # of each condition's fit
    tables: dict[str, pd.DataFrame]  # its rows of each CSV file, by the file's stem
    maps: dict[str, FloatArray] = field(default_factory=dict)  # its share of the group maps
    failures: dict[str, str] = field(default_factory=dict)  # of the subjects within a group
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Section:
    """Findings, drawn and described. What is large waits in their folder."""

    folder: Path
    pages: dict[str, dict[str, Any]]  # what the summary and the methods say of each condition
    tables: dict[str, dict[str, list[Any]]]  # by column
    failures: dict[str, str]
    notes: list[str]
    warnings: list[str]

    @classmethod
    def read(cls, folder: Path) -> "Section":
        """Read what :func:`write_section` wrote."""
        return cls(folder, **json.loads((folder / "section.json").read_text("utf-8")))

    def html(self) -> str:
        """Return its part of the report."""
        return (self.folder / "section.html").read_text("utf-8")

    def maps(self) -> dict[str, FloatArray]:
        """Return each condition's share of the group map."""
        files = {name: self.folder / f"{number}.npy" for number, name in enumerate(self.pages)}
        return {name: np.load(file) for name, file in files.items() if file.exists()}


def write_section(findings: Findings, folder: Path) -> None:
    """Draw some findings, and keep what the report and the tables need of them."""
    pages, shown = {}, []
    for number, (name, own) in enumerate(findings.descriptions.items()):
        figures = own.figures | _on_mri(own.fit)
        pictures = {title: picture.encoded() for title, picture in figures.items()}
        shown.append((pictures, [("", _source_table(own.fit.to_data_frame())), *own.tables]))
        pages[name] = {
            key: getattr(own, key) for key in ("headline", "doubt", "overview", "result")
        }
        methods, references = methods_text(own.fit, own.what, own.sentences)
        pages[name] |= {"methods": methods, "references": references}
        if name in findings.maps:
            np.save(folder / f"{number}.npy", findings.maps[name])
    if (trials := findings.tables.get("trials")) is not None:
        trials = _html(trials.rename(columns={"left_out": "left out"}))
    html = _template().module.section(shown, trials, findings.notes, findings.warnings)
    (folder / "section.html").write_text(html, "utf-8", "backslashreplace")
    fields = {key: getattr(findings, key) for key in ("failures", "notes", "warnings")}
    tables = {name: table.to_dict("list") for name, table in findings.tables.items()}
    (folder / "section.json").write_text(json.dumps(dict(fields, pages=pages, tables=tables)))


def write_report(
    path: Path, sections: Mapping[str, Section], failures: Mapping[str, str], unused: list[str]
) -> None:
    """Write the report of each file's conditions. ``unused`` names inputs that were left out."""
    pages = [(f, name, page) for f, own in sections.items() for name, page in own.pages.items()]
    overview = pd.DataFrame(
        {"file": file, "condition": name, **page["overview"]}
        | {"doubtful": "YES" * bool(page["doubt"]), "warnings": len(sections[file].warnings) or ""}
        for file, name, page in pages
    )
    methods = defaultdict(list)  # Files that were treated alike share a paragraph.
    for file, _, page in pages:
        methods[page["methods"]].append(file)
    maps = group_maps(own.maps() for own in sections.values())
    counts = Counter(name for _, name, _ in pages)
    stream = _template().stream(
        results=[line for *_, page in pages for line in page["result"]],
        failures=[f"{file}: {reason}" for file, reason in failures.items()],
        unused=unused,
        doubts=[f"{file}, {name}: {page['doubt']}" for file, name, page in pages if page["doubt"]],
        overview=_html(overview.loc[:, (overview != "").any()]),
        sections=sections,
        maps={name: _group_map(maps, name) for name in maps if counts[name] > 1},
        radius=MAP_RADIUS_MM,
        methods=methods,
        references=sorted({work for *_, page in pages for work in page["references"]}),
    )
    with replacing(path) as new:
        stream.dump(str(new), "utf-8", "backslashreplace")


@cache
def _template() -> Any:
    text = Path(__file__).with_name("report.html").read_text("utf-8")
    return jinja2.Template(text, autoescape=True, trim_blocks=True, lstrip_blocks=True)


def _group_map(maps: Mapping[str, mne.SourceEstimate], condition: str) -> str:
    draw = partial(plot_group_map, maps, condition, show=False)
    return Picture((11, 5.2), draw).encoded()


def _source_table(table: pd.DataFrame) -> str:
    """Return a fit's table without its empty columns, and what the others mean."""
    if table.empty:
        return "<p>No source stands out from the noise.</p>"
    table = table.assign(name=display_names(table), confidence=shown_confidence(table))
    if "explained" in table:  # In the other rows it is the whole fit's, which the summary has.
        table["explained"] = table["explained"].where(table["kind"].isin([WIDESPREAD, DEEP]))
    table, atlas = table.dropna(axis="columns", how="all"), ""
    unwanted = ["hemi", "vertex"] + ["x_m", "y_m", "z_m"] * ("mni_x" in table)
    if "atlas" in table and table["atlas"].nunique() == 1:
        unwanted.append("atlas")
        atlas = f" Atlas: {table['atlas'].dropna().iloc[0]}."
    columns = dict.fromkeys([*_FIRST.split(), *table])
    table = table[[column for column in columns if column in table and column not in unwanted]]
    legend = " ".join(_LEGEND[column] for column in _LEGEND if column in table)
    return formatted(table, legend + atlas, index=True)


def formatted(table: pd.DataFrame, legend: str, index: bool = False) -> str:
    """Return a table's first rows, with each number to its meaningful digits."""
    if len(table) > _MAX_ROWS:
        legend += f" The first {_MAX_ROWS} of {len(table)} rows are shown."
    formatters = {name: form.format for form, names in _FORMATS.items() for name in names.split()}
    html = _html(table.head(_MAX_ROWS), index, formatters)
    return f'{html}<p class="muted">{escape(legend)}</p>'


def _html(table: pd.DataFrame, index: bool = False, formatters: Any = None) -> str:
    html = table.to_html(index=index, formatters=formatters, border=0, justify="left", na_rep="")
    return f'<div class="scroll">{html}</div>'


def _on_mri(fit: Any) -> dict[str, Picture]:
    """Return slices through a fit's first sources, if they lie in a subject's own MRI."""
    anatomy = fit._result.anatomy
    if anatomy.mri_scanner is None or not (hasattr(fit, "stc") and fit._result.sources):
        return {}
    if not subject_mri(subject_folder(anatomy.space.subject, anatomy.subjects_dir)):
        return {}
    scene = make_scene(fit.stc, anatomy.space, fit.probability, None, fit.to_data_frame())
    brain, title = Brain.choose(scene, anatomy.subjects_dir, "mri"), "The sources on the MRI"
    draw = partial(plot_brain, brain, f"{title} (coordinates in surface RAS)", show=False)
    return {title: Picture((11, brain.height + 1.2), draw)}
