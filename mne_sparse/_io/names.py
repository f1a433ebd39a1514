"""The names of files and conditions."""

import html
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from .._utils.notes import listed


@contextmanager
def lower_case_extension(path: Path, *companions: Path) -> Iterator[Path]:
    """Yield a name for a file that MNE's case-sensitive readers accept, if need be of a copy."""
    alias = path.with_name(_lowered(path))
    if alias.exists() and alias.samefile(path):  # Windows and macOS ignore case.
        yield alias
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for file in {path, *companions}:
            copy = shutil.copytree if file.is_dir() else shutil.copyfile
            copy(file, Path(folder, _lowered(file)))
        yield Path(folder, alias.name)


def beside(path: Path, name: str) -> Path:
    """Return the file of this name in a file's folder, in whichever case it is spelled."""
    exact = path.with_name(name)
    others = () if exact.exists() or not path.parent.is_dir() else path.parent.iterdir()
    return next((other for other in others if other.name.lower() == name.lower()), exact)


def _lowered(path: Path) -> str:
    extension = "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :])
    return path.name.removesuffix(extension) + extension.lower()


def condition_name(comment: str | None) -> str:
    """Return an average's name without the trial shares that MNE writes into it.

    "0.52 × tone/low + 0.48 × tone/high" is "tone" for every subject, whatever their shares.
    """

    def shorten(match: re.Match[str]) -> str:
        terms = [term.split(" × ") for term in match[0].split(" + ")]
        if abs(sum(float(share) for share, _ in terms) - 1) > 0.01 * len(terms):
            return match[0]
        tags = [name.split("/") for _, name in terms]
        common = [tag for tag in tags[0] if all(tag in others for others in tags)]
        return "/".join(common) or " + ".join(name for _, name in terms)

    # MNE saves a letter outside Latin-1 as its number, and does not restore it.
    comment = re.sub(r"&#\d+;", lambda match: html.unescape(match[0]), comment or "average")
    term = r"0\.\d+ × [^+()×]*[^+()×\s]"
    return re.sub(rf"{term}( \+ {term})+", shorten, comment)


def file_labels(paths: Sequence[Path]) -> list[str]:
    """Return the files' names, with as many of their folders as it takes to tell them apart."""
    seen: dict[Path, Path] = {}
    for path in paths:
        if (real := path.resolve()) in seen:
            alias = f", once as {seen[real]}" * (seen[real] != path)
            raise ValueError(f"{path} is given twice{alias}. Give each file once.")
        seen[real] = path
    parts = [path.absolute().parts for path in paths]
    depth = 1
    while len({part[-depth:] for part in parts}) < len(parts):
        depth += 1
    return ["/".join(part[-depth:]) for part in parts]


def distinct(names: Sequence[str]) -> list[str]:
    """Number the names that repeat an earlier one, in any case."""
    taken: set[str] = set()
    result = []
    for name in names:
        candidate, count = name, 1
        while candidate.casefold() in taken:
            count += 1
            candidate = f"{name}-{count}"
        taken.add(candidate.casefold())
        result.append(candidate)
    return result


def matches(wanted: str, available: Iterable[str], kind: str) -> list[str]:
    """Find a name as it is, or but for case and spaces, or as one part of names like a/b."""
    key = squeezed(condition_name(wanted))
    found = (
        [name for name in available if name == wanted]
        or [name for name in available if squeezed(name) == key]
        or [name for name in available if key in squeezed(name).split("/")]
    )
    if not found:
        choices = listed(map(repr, available), 20)
        raise ValueError(f"There is no {kind} {wanted!r}. Choose from {choices}.")
    return found


def one_condition(wanted: str, conditions: Iterable[str]) -> str:
    """Return the only condition that a name :func:`matches`."""
    if len(found := matches(wanted, conditions, "condition")) > 1:
        raise ValueError(f"The condition {wanted!r} could be any of {found}. Give one of these.")
    return found[0]


def squeezed(name: str) -> str:
    """Return a name without its case and spaces."""
    return "".join(name.casefold().split())


def letters(name: str) -> str:
    """Return a name without its case, spaces and closing punctuation."""
    return squeezed(name).rstrip(".,;:!")
