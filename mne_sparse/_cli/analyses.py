"""What ``mne-sparse fit`` can do with a subject's files: responses, rhythms or a group."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import mne
import pandas as pd

from .._fit.cohort import fit_subject, summarise
from .._fit.group import run_group
from .._fit.group_rhythms import run_group_rhythms
from .._fit.rhythms import fit_rhythms
from .._fit.seizure import fit_marked_seizures
from .._fit.spikes import fit_marks
from .._fit.study import Run
from .._fit.subjects import RESPONSES, Subject, read_subject
from .._fit.workers import Outcome
from .._io.conditions import load_conditions, open_runs
from .._io.names import matches
from .._io.ongoing import load_ongoing
from .._io.trials import Files, Tally
from .._report.describe import (
    describe_response,
    describe_rhythm,
    describe_seizure,
    describe_spikes,
    describe_study,
)
from .._report.page import Description
from .._solvers.types import FloatArray
from .._utils.files import is_whole
from .._utils.notes import WHOSE, Note, Notes
from .request import Request, StudyRequest, digest, read_study


@dataclass(frozen=True)
class Findings:
    """What an analysis found in one entry."""

    descriptions: dict[str, Description]  # of each condition's fit
    tables: dict[str, pd.DataFrame]  # the entry's rows of each CSV file, by the file's stem
    notes: list[str]
    warnings: list[str]
    maps: dict[str, FloatArray] = field(default_factory=dict)  # its share of the group maps
    failures: dict[str, str] = field(default_factory=dict)  # of the subjects within a joint entry


@dataclass(frozen=True)
class Analysis:
    """The entries that are fitted one by one, and what is done with each."""

    work: Callable[[Any], Findings]
    entries: dict[str, Any]
    keys: dict[str, str]  # Each changes when its entry's findings would.
    is_joint: bool = False  # All subjects are one entry.


def choose_analysis(request: Request, folder: Path, say: Callable[[str], None]) -> Analysis:
    """Return the analysis that the command line asks for. A group's subjects wait in ``folder``."""
    arguments, inputs = request.arguments, request.inputs
    keys = {label: request.key_of(label) for label in inputs}
    if arguments.group:
        study, label = read_study(request), "All subjects"
        if not arguments.band and (names := [*(arguments.contrast or ()), *study.effect]):
            _check_names(names, study.subjects)  # A mistyped name should not wait for the fit.
        key = digest([keys, study.participants is None or study.participants.to_csv()])
        work = partial(_group, request, folder, say)
        return Analysis(work, {label: study}, {label: key}, is_joint=True)
    if arguments.seizure:
        work = partial(_seizures, request.options, arguments.seizure, arguments.band)
        return Analysis(work, inputs, keys)
    if arguments.band:
        work = partial(_rhythms, request.options, tuple(arguments.band), arguments.control)
        return Analysis(work, inputs, keys)
    return Analysis(partial(_responses, request.options), inputs, keys)


def _responses(options: dict[str, Any], files: Files) -> Findings:
    """Fit a subject's conditions with one shared set of sources, or each kind of spike apart."""
    with _listening() as notes:
        loaded = load_conditions(files.paths, replace(files.plan, sort=True), notes)
        tallies, marks = loaded.tallies, {}
        describe: Callable[..., Description] = describe_response
        if loaded.plan.spikes:
            spikes, tallies = fit_marks(loaded, notes.copy(), **options)
            fits, describe = dict(spikes.fits), describe_spikes
            marks = {"spikes": spikes.spikes} if len(spikes.spikes) else {}
        else:
            if (count := len(loaded.conditions) - len(loaded.derived)) > 1:
                notes.add(f"The {count} conditions were fitted with one shared set of sources.")
                describe = partial(describe_response, is_shared=True)
            subject = Subject(loaded.conditions, loaded.plan.window | options, loaded.derived)
            fits = fit_subject(subject, notes)
    descriptions = {name: describe(fit, name, options["zones"]) for name, fit in fits.items()}
    summaries = {name: summarise(fit) for name, fit in fits.items()}
    zones = _by_condition({name: own.zones for name, own in summaries.items()})
    maps = {n: own.nearby_moment for n, own in summaries.items() if own.nearby_moment is not None}
    tables = _sources(fits) | {"zones": zones} | marks | _trials(tallies)
    return Findings(descriptions, tables, *_told(notes, fits.values()), maps)


def _seizures(
    options: dict[str, Any], mark: str, band: list[float] | None, files: Files
) -> Findings:
    """Fit the first seconds after each of a subject's marks of one name."""
    fmin, fmax = band or (None, None)
    with _listening() as notes:
        runs = open_runs(files.paths, files.plan, notes)
        with notes.passed_on():
            fits = fit_marked_seizures(runs, mark, files.plan.tmax, (fmin, fmax), options, notes)
    descriptions = {name: describe_seizure(fit, name) for name, fit in fits.items()}
    return Findings(descriptions, _sources(fits), *_told(notes, fits.values()))


def _rhythms(
    options: dict[str, Any], band: tuple[float, float], control: str | None, files: Files
) -> Findings:
    """Fit each condition against the control, the baseline or the neighbouring frequencies."""
    plan = files.plan
    with _listening() as notes:
        own = load_ongoing(files, notes)
        arguments = dict(fmin=band[0], fmax=band[1], control=own.control) | plan.window | options
        with notes.passed_on():
            fits = {name: fit_rhythms(inst, **arguments) for name, inst in own.conditions.items()}
    against = "the baseline of the same trials" if plan.baseline else "the neighbouring frequencies"
    if control:
        against = repr(control if isinstance(files.control, str) else Path(control).name)
    descriptions = {name: describe_rhythm(fit, name, against) for name, fit in fits.items()}
    tables = _sources(fits) | _trials(own.tallies)
    return Findings(descriptions, tables, *_told(notes, fits.values()))


def _group(
    request: Request, folder: Path, say: Callable[[str], None], study: StudyRequest
) -> Findings:
    """Fit one set of sources for all subjects, and test a contrast or a model."""
    arguments, total, count = request.arguments, len(study.subjects), itertools.count(1)
    folders = {person: folder / f"subject-{key}" for person, key in study.keys.items()}
    finished = sum(map(is_whole, folders.values()))
    kept = f", of whom an earlier run prepared {finished}" * bool(finished)
    say(f"Fitting {total} subjects together{kept} ...")

    def tell(outcome: Outcome) -> None:
        say(f"[{next(count)}/{total}] {outcome.name}: {'failed' if outcome.failure else 'ready'}")

    window = next(iter(request.inputs.values())).plan.window
    options = {key: value for key, value in window.items() if value is not None} | request.options
    run, effect, tests = Run(arguments.n_jobs, folders, tell), study.effect or None, {}
    group: Any
    with _listening() as notes:
        pair = []
        if arguments.band:
            group = run_group_rhythms(study.subjects, tuple(arguments.band), effect, options, run)
        else:
            group = run_group(study.subjects, effect, options, run)
            pair = [_one(name, group.conditions) for name in arguments.contrast or ()]
            if pair := pair or group.settings.get("effect", []):
                tests["contrast"] = group.contrast(*pair)
        if arguments.model:
            tests["model"] = group.test(arguments.model, study.participants)
    sources = group.to_data_frame()
    for table in tests.values():
        zones = sources["zone"].to_numpy()[table["source"].to_numpy(int)]
        table.insert(table.columns.get_loc("source") + 1, "zone", zones)
        table.insert(table.columns.get_loc("source") + 1, "name", table.pop("name"))
    tidy = group.to_tidy().rename(columns={"subject": "file"})
    tables = {"sources": sources.reset_index(names="source"), **tests}
    tables["power" if arguments.band else "time_courses"] = tidy
    lines, doubts = _told(notes, [group])
    lines += tests["model"].attrs["assumptions"] if arguments.model else []
    description = describe_study(group, pair, tests, arguments.model, study.participants)
    failures = {n: why for person, why in group.failures.items() for n in study.labels[person]}
    return Findings({"group": description}, tables, lines, doubts, failures=failures)


def _check_names(names: list[str], subjects: dict[str, Any]) -> None:
    """Refuse a contrast that none of the first subjects has."""
    seen: list[str] = []
    for entry in list(subjects.values())[:3]:
        with suppress(ValueError, OSError), _listening() as notes:  # The fit reports these.
            subject = read_subject(entry, {}, RESPONSES, notes)
            seen += [name for name in subject.conditions if name not in subject.derived]
            if all(_one(name, seen) for name in names):
                return
    for name in names if seen else ():
        _one(name, seen)


def _one(name: str, conditions: list[str]) -> str:
    found = matches(name, dict.fromkeys(conditions), "condition")
    if len(found) > 1:
        raise ValueError(f"The condition {name} could be any of {found}. Give one of these.")
    return found[0]


@contextmanager
def _listening() -> Iterator[Notes]:
    """Yield notes that also take every warning of the block, ours and MNE's, which is not shown."""
    notes = Notes()

    def keep(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if category is RuntimeWarning:
            # The subject, whom a warning names at its end, has a heading.
            text = " ".join(str(message).splitlines()).removesuffix(WHOSE.get())
            notes.inherit([Note(text, is_warning=True)])

    with warnings.catch_warnings(), mne.use_log_level("warning"):
        warnings.simplefilter("always", RuntimeWarning)
        warnings.showwarning = keep
        yield notes


def _told(notes: Notes, fits: Iterable[Any]) -> tuple[list[str], list[str]]:
    """Return the assumptions of some fits, and apart from them the warnings."""
    doubts = [note.text for note in notes.entries if note.is_warning]
    lines = dict.fromkeys([*notes.lines, *(line for fit in fits for line in fit.assumptions)])
    return [line for line in lines if line not in doubts], doubts


def _sources(fits: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    return {"sources": _by_condition({name: fit.to_data_frame() for name, fit in fits.items()})}


def _by_condition(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["condition", None]).reset_index("condition")


def _trials(tallies: dict[str, Tally]) -> dict[str, pd.DataFrame]:
    rows = [(name, own.found, own.kept, own.reasons()) for name, own in tallies.items()]
    table = pd.DataFrame(rows, columns=["condition", "found", "kept", "left_out"])
    return {"trials": table} if rows else {}
