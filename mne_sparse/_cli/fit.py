"""``mne-sparse fit``: from a lab's files to a table, the fits and a report."""

import glob
import re
import sys
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne

from .._anatomy.subject import check_subjects_dir
from .._files import replacing
from .._group.cohort import Summary, gather, summarise
from .._group.workers import one_line, run_isolated
from .._io.conditions import Plan, load_conditions
from .._io.montage import read_montage
from .._io.recordings import distinct, file_labels, lower_case_extension
from .._methods.fit_sources import fit_sources
from .._methods.run import METHODS
from .._problem.notes import Notes
from .._report.page import Page, make_page, write_report
from .._result.fit import SparseFit

if TYPE_CHECKING:
    import pandas as pd

_RESULTS = ("sources.csv", "zones.csv", "report.html")


@dataclass(frozen=True)
class _Done:
    """What comes back from one file."""

    summaries: dict[str, Summary]
    pages: dict[str, Page]
    notes: list[str]
    warnings: list[str]


def run(arguments: Namespace) -> int:
    """Fit every file, and write what was finished even if some failed or the user interrupts."""
    paths = _expand(arguments.files)
    labels = file_labels(paths)
    plan, options = _check(arguments)
    _prepare_folder(arguments.out, arguments.overwrite)
    stems = distinct(
        [_file_name(re.sub(r"\.\w+(\.gz)?$", "", label, flags=re.I)) for label in labels]
    )
    done: dict[str, _Done] = {}
    failures: dict[str, str] = {}
    said: set[str] = set()
    with tempfile.TemporaryDirectory(prefix="mne-sparse-") as scratch:
        tasks = {
            label: partial(
                _fit_file, path, plan, options, arguments.out / "fits" / stem, Path(scratch)
            )
            for label, path, stem in zip(labels, paths, stems, strict=True)
        }
        try:
            for label, result, failure in run_isolated(tasks, arguments.n_jobs):
                if result is None:
                    failures[label] = failure
                    print(f"mne-sparse: error: {label}: {failure}", file=sys.stderr)
                else:
                    done[label] = result
                    _show_progress(
                        f"[{len(done) + len(failures)}/{len(tasks)}] {label}", result, said
                    )
        finally:
            if done:
                for label in labels:
                    if label not in done:
                        failures.setdefault(label, "The command was interrupted before this file.")
                ordered = {label: done[label] for label in labels if label in done}
                _write_results(arguments.out, ordered, failures, Path(scratch))
    return 1 if failures else 0


def _expand(files: list[Path]) -> list[Path]:
    """Expand the patterns that a shell, such as that of Windows, has left as they are."""
    paths = []
    for file in files:
        matches = [] if file.exists() else sorted(glob.glob(str(file)))
        paths += [Path(match) for match in matches] or [file]
    return paths


def _check(arguments: Namespace) -> tuple[Plan, dict[str, Any]]:
    """Refuse the mistakes that every file would fail on, and read what the files share."""
    if arguments.method not in METHODS:
        raise ValueError(f"--method must be one of {', '.join(METHODS)}; got {arguments.method!r}.")
    if arguments.n_jobs == 0:
        raise ValueError("--n-jobs is 0. Give the number of files to fit at once, or -1.")
    if None not in (arguments.tmin, arguments.tmax) and arguments.tmin > arguments.tmax:
        raise ValueError("--tmin is after --tmax. Swap them.")
    spans = {}
    for flag in ("baseline", "epoch", "filter"):
        span = spans[flag] = tuple(getattr(arguments, flag) or ()) or None
        if span and None not in span and span[0] >= span[1]:
            raise ValueError(
                f"--{flag} {span[0]:g} {span[1]:g} is empty. Give the lower value first."
            )
    if any(edge < 0 for edge in spans["filter"] or () if edge):
        raise ValueError("--filter has a negative frequency. Give Hz, or 'none' for an open end.")
    check_subjects_dir(arguments.subjects_dir)
    plan = Plan(
        names=[*(arguments.condition or []), *(arguments.event or [])],
        tmin=arguments.tmin,
        tmax=arguments.tmax,
        baseline=spans["baseline"],
        epoch=spans["epoch"],
        band=spans["filter"],
        montage=read_montage(arguments.montage) if arguments.montage else None,
    )
    return plan, {
        "method": arguments.method,
        "forward": _read_fif("--forward", arguments.forward, mne.read_forward_solution),
        "noise_cov": _read_fif("--cov", arguments.cov, mne.read_cov),
        "zones": arguments.atlas or ("aparc" if arguments.method == "zone_sbl" else None),
        "subjects_dir": arguments.subjects_dir and arguments.subjects_dir.absolute(),
    }


def _read_fif(flag: str, path: Path | None, read: Callable[..., Any]) -> Any:
    if path is None:
        return None
    if not path.is_file():
        raise FileNotFoundError(f"{flag}: there is no file {path}. Check the path.")
    try:
        with lower_case_extension(path) as readable:
            return read(readable, verbose="error")
    except Exception as error:  # MNE's readers raise every kind on a damaged file.
        raise ValueError(
            f"{flag}: mne.{read.__name__} cannot read {path}: {one_line(error)}"
        ) from error


def _prepare_folder(out: Path, overwrite: bool) -> None:
    earlier = [out / name for name in _RESULTS if (out / name).exists()]
    earlier += out.glob("fits/*/*-fit.h5")
    if earlier and not overwrite:
        raise FileExistsError(f"{earlier[0]} exists. Add --overwrite, or choose another --out.")
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise OSError(
            f"--out {out} is not a folder you can write to ({error.strerror})."
        ) from error


def _fit_file(
    path: Path, plan: Plan, options: dict[str, Any], folder: Path, scratch: Path
) -> _Done:
    """Fit one file's conditions on a shared support, save the fits, and draw them."""
    notes = Notes()
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always", RuntimeWarning)
        conditions, plan = load_conditions(path, plan, notes)
        window: dict[str, Any] = {"tmin": plan.tmin, "tmax": plan.tmax, "baseline": plan.baseline}
        fits = fit_sources(list(conditions.values()), **window, **options)
        if len(fits) > 1:
            notes.add(f"The {len(fits)} conditions were fitted with one shared set of sources.")
    doubts = [" ".join(str(w.message).split()) for w in caught if w.category is RuntimeWarning]
    assumptions = list(dict.fromkeys([*notes.lines, *fits[0].assumptions, *doubts]))
    fits = [SparseFit(replace(fit._record, assumptions=assumptions)) for fit in fits]

    folder.mkdir(parents=True, exist_ok=True)
    stems = distinct([_file_name(name) for name in conditions])
    for fit, stem in zip(fits, stems, strict=True):
        fit.save(folder / f"{stem}-fit.h5", overwrite=True)
    pictures = Path(tempfile.mkdtemp(dir=scratch))
    named = dict(zip(conditions, fits, strict=True))
    with mne.use_log_level("error"):
        pages = {
            name: make_page(fit, name, pictures / f"{number}.webp", options["zones"])
            for number, (name, fit) in enumerate(named.items())
        }
    summaries = {name: summarise(fit) for name, fit in named.items()}
    plain = [line for line in assumptions if line not in doubts]
    return _Done(summaries, pages, plain, list(dict.fromkeys(doubts)))


def _file_name(text: str) -> str:
    """Keep of a user's text what is safe in a file name on any system."""
    return re.sub(r"[^\w+-]+", "_", text).strip("_-")[-60:] or "unnamed"


def _show_progress(heading: str, result: _Done, said: set[str]) -> None:
    """Print a file's result, its warnings, and the assumptions that no earlier file shares."""
    for name, page in result.pages.items():
        found = page.overview
        best = f", best in {found['best supported']}" if found["best supported"] else ""
        print(f"{heading}, {name}: sources {found['sources']}{best}", flush=True)
    for note in result.notes:
        if note not in said:
            said.add(note)
            print(f"  {note}", flush=True)
    for warning in result.warnings:
        print(f"  warning: {warning}", file=sys.stderr)


def _write_results(
    out: Path, done: dict[str, _Done], failures: dict[str, str], scratch: Path
) -> None:
    cohort = gather({label: result.summaries for label, result in done.items()}, failures)
    sources, zones, report = (out / name for name in _RESULTS)
    _write_csv(sources, cohort.sources)
    _write_csv(zones, cohort.table)
    write_report(report, {label: result.pages for label, result in done.items()}, cohort, scratch)
    count = f"{len(done)} of {len(done) + len(failures)} files"
    print(f"Wrote {', '.join(_RESULTS)} and the fits of {count} to {out}")


def _write_csv(path: Path, table: "pd.DataFrame") -> None:
    """Write a table whose text no spreadsheet will run as a formula."""

    def inert(value: Any) -> Any:
        risky = isinstance(value, str) and re.match(r"\s*[=+@-]|[\t\r]", value)
        return f"'{value}" if risky else value

    with replacing(path) as partial_path:
        table = table.rename(columns={"subject": "file"}).map(inert)
        table.to_csv(partial_path, index=False, float_format="%.6g", errors="backslashreplace")
