"""The report of a group's fit."""

import tempfile
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._result.group import GroupFit
from .html import alert, bullets, heading, image, save_figure, write_page
from .methods_text import CLUSTERS, study_text
from .page import RENDERER, figure_of_panels, formatted, source_table
from .report import failed

if TYPE_CHECKING:
    import pandas as pd

_MAX_CLUSTERS = 12
_CLUSTER_LEGEND = (
    "tmin, tmax: seconds. difference_nam: nA·m. p_value: corrected over sources and times. It "
    "belongs to the cluster as a whole, and does not test where the cluster begins or ends."
)


def write_group_report(
    path: Path,
    group: GroupFit,
    pair: list[str],
    clusters: "pd.DataFrame | None",
    warnings: list[str],
    options: dict[str, Any],
) -> None:
    """Write the figure, the tables and the methods of a group, with its contrast if it has one."""
    table = group.to_data_frame()
    figure = figure_of_panels(len(table), 0.2)
    group.plot(fig=figure, renderer=RENDERER, contrast=clusters)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        save_figure(figure, picture := Path(scratch, "group.webp"))
        parts = [failed(group.failures), heading(2, f"{len(group.subjects)} subjects")]
        parts += [image(picture, "The group's sources"), source_table(table)]
    more: list[Any] = [
        "The sources were chosen from the conditions pooled, and each subject's signed time "
        "courses were taken by one linear map for all conditions."
    ]
    if clusters is not None:
        parts.append(heading(2, f"{pair[0]} against {pair[1]}"))
        parts.append(formatted(clusters.head(_MAX_CLUSTERS), index=False))
        more_rows = f" The clearest of {len(clusters)} are shown; contrast.csv has all."
        legend = _CLUSTER_LEGEND + more_rows * (len(clusters) > _MAX_CLUSTERS)
        parts.append(f'<p class="muted">{legend}</p>')
        test = (
            "was tested within subjects, with any that was far larger than the rest scaled down, "
            "by a two-sided cluster permutation test over sources and times"
        )
        more.append((f"The difference between {pair[0]!r} and {pair[1]!r} {test}", CLUSTERS))
    start, end = 1e3 * group.times[[0, -1]]
    what = f"One set of sources for {len(group.subjects)} subjects was localised"
    text, references = study_text(
        f"{what} from {start:.0f} to {end:.0f} ms with fit_group", more, table, options
    )
    parts += [heading(2, "Assumptions"), alert("warning", "Warnings:", warnings)]
    parts += [bullets(line for line in group.assumptions if line not in warnings)]
    parts += [heading(2, "Methods"), f"<p>{escape(text)}</p>"]
    write_page(path, [*parts, heading(3, "References"), bullets(sorted(references))])
