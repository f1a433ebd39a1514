"""Pieces of HTML in which users' text stays text, and pictures that need no screen."""

from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._files import writing

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def table_html(table: "pd.DataFrame", **options: Any) -> str:
    """Return a table, escaped."""
    style = dict(classes="table table-sm table-striped small", border=0, justify="left", na_rep="")
    return f'<div class="table-responsive">{table.to_html(escape=True, **style, **options)}</div>'


def bullets(lines: Iterable[str]) -> str:
    """Return a list, escaped."""
    return "<ul>" + "".join(f"<li>{escape(line)}</li>" for line in lines) + "</ul>"


def alert(kind: str, heading: str, lines: list[str]) -> str:
    """Return a coloured box with a list, or nothing if the list is empty."""
    return f'<div class="alert alert-{kind}">{heading}{bullets(lines)}</div>' if lines else ""


def new_figure(size: tuple[float, float]) -> "Figure":
    """Return a figure that pyplot does not know of, so that it needs no screen and is freed."""
    from matplotlib.figure import Figure

    return Figure(size, facecolor="white")


def save_figure(figure: "Figure", path: Path) -> str:
    """Write a picture, and return its file's name."""
    with writing(path):
        figure.savefig(path, dpi=110, pil_kwargs={"quality": 88, "method": 2})
    return path.name
