"""The one page builder: a result's part of a report."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from .._head.anatomy import subject_mri
from .._head.fsaverage import subject_folder
from .._result.names import WIDESPREAD, display_names, shown_confidence
from .._solvers.types import DEEP
from .html import heading, new_figure, save_figure, table_html
from .methods_text import Sentence, methods_text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# OpenGL would double the time of a short run, and draw differently from machine to machine.
RENDERER = "matplotlib"
_MAX_ROWS = 30
_FORMATS = {
    **dict.fromkeys(("mni_x", "mni_y", "mni_z", "radius_mm", "extent_mm", "pair"), "{:z.0f}"),
    **dict.fromkeys(("scanner_x", "scanner_y", "scanner_z", "n_spikes"), "{:z.0f}"),
    **dict.fromkeys(("lag_ms", "lag_error_ms"), "{:.1f}"),
    **dict.fromkeys(
        ("x_m", "y_m", "z_m", "peak_time", "onset", "offset", "tmin", "tmax"), "{:.3f}"
    ),
    **dict.fromkeys(
        ("zone_probability", "stability", "prevalence", "confidence", "lobe_probability"), "{:.2f}"
    ),
    **dict.fromkeys(
        ("moment_nam", "mean_nam", "difference_nam", "change_nam", "change_db", "peak_freq"),
        "{:.1f}",
    ),
    **dict.fromkeys(("estimate_nam", "estimate_db"), "{:.3g}"),
    **dict.fromkeys(("ori_x", "ori_y", "ori_z"), "{:.2f}"),
    "confidence_error": "{:.2f}",
    "explained": "{:z.0f}",
    "p_value": "{:.2g}",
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
    "name",
    "confidence",
    "confidence_error",
    "zone",
    "zone_probability",
    "p_value",
    "kind",
    "onset",
    "peak_time",
    "offset",
)


class Table(NamedTuple):
    """A table besides that of the sources."""

    title: str
    rows: "pd.DataFrame"
    legend: str


@dataclass(frozen=True)
class Description:
    """A result, and what only its kind knows about showing it."""

    fit: Any  # It has settings, to_data_frame and save.
    figures: dict[str, Callable[[], "Figure"]]  # what draws the figure of each title
    headline: str  # for the terminal
    overview: dict[str, Any]  # its row in the report's summary
    doubt: str = ""
    has_volume: bool = False  # whether its NIfTI file is wanted on the template too
    what: str = ""  # how the methods paragraph begins, if not with the window
    sentences: list[Sentence] = field(default_factory=list)  # what the paragraph adds
    tables: list[Table] = field(default_factory=list)
    result: list[str] = field(default_factory=list)  # what the report leads with


@dataclass(frozen=True)
class Page:
    """A fit, drawn and described. Its pictures wait on disk."""

    pictures: dict[str, str]  # the file of each title
    tables: str
    headline: str
    doubt: str
    overview: dict[str, Any]
    methods: str
    references: list[str]
    result: list[str] = field(default_factory=list)


def make_page(description: Description, stem: Path) -> Page:
    """Draw and describe a result. Its pictures' files begin with ``stem``."""
    fit, figures = description.fit, dict(description.figures)
    if has_mri(fit) and hasattr(fit, "stc") and fit._result.sources:
        figures["The sources on the MRI"] = partial(draw_on_mri, fit)
    pictures = {
        title: save_figure(draw(), Path(f"{stem}-{number}.webp"))
        for number, (title, draw) in enumerate(figures.items())
    }
    tables = _source_table(fit.to_data_frame()) + "".join(
        heading(3, title) + _formatted(rows, legend, index=False)
        for title, rows, legend in description.tables
    )
    methods = methods_text(fit, description.what, description.sentences)
    shown = description.headline, description.doubt, description.overview
    return Page(pictures, tables, *shown, *methods, description.result)


def _source_table(table: "pd.DataFrame") -> str:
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
    columns = [*(c for c in _FIRST if c in table), *(c for c in table if c not in _FIRST)]
    table = table[[column for column in columns if column not in unwanted]]
    return _formatted(table, " ".join(_LEGEND[c] for c in _LEGEND if c in table) + atlas)


def _formatted(table: "pd.DataFrame", legend: str, **options: Any) -> str:
    """Return a table's first rows, with each number to its meaningful digits."""
    if len(table) > _MAX_ROWS:
        legend += f" The first {_MAX_ROWS} of {len(table)} rows are shown."
    formatters = {column: form.format for column, form in _FORMATS.items()}
    html = table_html(table.head(_MAX_ROWS), formatters=formatters, **options)
    return f'{html}<p class="muted">{escape(legend)}</p>'


def has_mri(fit: Any) -> bool:
    """Tell whether a fit is in a subject's own head, whose MRI is at hand."""
    anatomy = fit._result.anatomy
    return anatomy.mri_scanner is not None and bool(
        subject_mri(subject_folder(anatomy.space.subject, anatomy.subjects_dir))
    )


def draw_on_mri(fit: Any) -> "Figure":
    """Draw three slices through each of a fit's first sources."""
    from .._viz.scene import make_scene
    from .._viz.sources import Brain, plot_brain

    anatomy = fit._result.anatomy
    scene = make_scene(fit.stc, anatomy.space, fit.probability, None, fit.to_data_frame())
    brain = Brain.choose(scene, anatomy.subjects_dir, "mri")
    title = "The sources on the MRI (coordinates in surface RAS)"
    plot_brain(brain, title, figure := new_figure((11, brain.height + 1.2)), show=False)
    return figure
