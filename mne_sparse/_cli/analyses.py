"""What ``mne-sparse fit`` can do with a subject's files: responses, rhythms or a group."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import mne
import pandas as pd

from .._fit.cohort import summarise
from .._fit.group import run_group
from .._fit.group_rhythms import run_group_rhythms
from .._fit.rhythms import fit_rhythms
from .._fit.seizure import fit_marked_seizures
from .._fit.spikes import fit_marks
from .._fit.study import Run
from .._fit.subjects import fit_conditions, read_subject
from .._fit.workers import Outcome
from .._io.conditions import load_conditions, open_runs
from .._io.names import matches
from .._io.ongoing import load_ongoing
from .._io.plan import Files
from .._io.trials import Tally
from .._report.describe import describe_response, describe_rhythm
from .._report.page import Description
from .._report.spikes import describe_seizure, describe_spikes
from .._report.study import describe_study
from .._result.fit import SparseFit
from .._solvers.types import FloatArray
from .._utils.files import is_whole
from .._utils.notes import WHOSE, Notes
from .request import Request, digest
from .study import StudyRequest, read_study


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
    notes = Notes()
    with _collecting_warnings() as doubts:
        loaded = load_conditions(files.paths, replace(files.plan, sort=True), notes)
        tallies, marks = loaded.tallies, {}
        describe: Callable[..., Description] = describe_response
        if loaded.plan.spikes:
            spikes, tallies = fit_marks(loaded, notes, **options)
            fits, describe = dict(spikes.fits), describe_spikes
            marks = {"spikes": spikes.spikes} if len(spikes.spikes) else {}
        else:
            fits = fit_conditions(loaded.conditions, loaded.derived, loaded.plan.window | options)
            if (count := len(fits) - len(loaded.derived)) > 1:
                notes.add(f"The {count} conditions were fitted with one shared set of sources.")
                describe = partial(describe_response, is_shared=True)
    lines = _assumptions(notes, fits, doubts)
    fits = {name: _with_assumptions(fit, lines + doubts) for name, fit in fits.items()}
    descriptions = {name: describe(fit, name, options["zones"]) for name, fit in fits.items()}
    summaries = {name: summarise(fit) for name, fit in fits.items()}
    tables = {
        "sources": _by_condition({name: own.sources for name, own in summaries.items()}),
        "zones": _by_condition({name: own.zones for name, own in summaries.items()}),
    }
    maps = {n: own.nearby_moment for n, own in summaries.items() if own.nearby_moment is not None}
    return Findings(descriptions, tables | marks | _trials(tallies), lines, doubts, maps)


def _with_assumptions(fit: SparseFit, lines: list[str]) -> SparseFit:
    """Return a fit that also tells how its file was read."""
    return SparseFit(replace(fit._result, notes=lines))


def _seizures(
    options: dict[str, Any], mark: str, band: list[float] | None, files: Files
) -> Findings:
    """Fit the first seconds after each of a subject's marks of one name."""
    notes, (fmin, fmax) = Notes(), band or (None, None)
    with _collecting_warnings() as doubts:
        runs = open_runs(files.paths, files.plan, notes)
        asked: dict[str, Any] = dict(duration=files.plan.tmax, fmin=fmin, fmax=fmax)
        fits = fit_marked_seizures(runs, mark, notes, **asked, **options)
    descriptions = {name: describe_seizure(fit, name) for name, fit in fits.items()}
    tables = {"sources": _by_condition({name: fit.to_data_frame() for name, fit in fits.items()})}
    return Findings(descriptions, tables, _assumptions(notes, fits, doubts), doubts)


def _rhythms(
    options: dict[str, Any], band: tuple[float, float], control: str | None, files: Files
) -> Findings:
    """Fit each condition against the control, the baseline or the neighbouring frequencies."""
    notes, plan = Notes(), files.plan
    with _collecting_warnings() as doubts:
        own = load_ongoing(files, notes)
        arguments = dict(fmin=band[0], fmax=band[1], control=own.control) | plan.window | options
        fits = {name: fit_rhythms(inst, **arguments) for name, inst in own.conditions.items()}
    against = "the baseline of the same trials" if plan.baseline else "the neighbouring frequencies"
    if control:
        against = repr(control if isinstance(files.control, str) else Path(control).name)
    descriptions = {name: describe_rhythm(fit, name, against) for name, fit in fits.items()}
    tables = {"sources": _by_condition({name: fit.to_data_frame() for name, fit in fits.items()})}
    lines = _assumptions(notes, fits, doubts)
    return Findings(descriptions, tables | _trials(own.tallies), lines, doubts)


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
    with _collecting_warnings() as doubts:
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
    lines = _assumptions(Notes(), {"group": group}, doubts)
    lines += tests["model"].attrs["assumptions"] if arguments.model else []
    description = describe_study(group, pair, tests, arguments.model, study.participants)
    failures = {n: why for person, why in group.failures.items() for n in study.labels[person]}
    return Findings({"group": description}, tables, lines, doubts, failures=failures)


def _check_names(names: list[str], subjects: dict[str, Any]) -> None:
    """Refuse a contrast that none of the first subjects has."""
    seen: list[str] = []
    for entry in list(subjects.values())[:3]:
        with suppress(ValueError, OSError), _collecting_warnings():  # The fit reports these.
            seen += read_subject(entry, {})[0]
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
def _collecting_warnings() -> Iterator[list[str]]:
    """Yield a list that holds, after the block, our warnings and MNE's."""
    doubts: list[str] = []
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always", RuntimeWarning)
        yield doubts
    texts = (" ".join(str(w.message).split()) for w in caught if w.category is RuntimeWarning)
    doubts += dict.fromkeys(text.removesuffix(WHOSE.get()) for text in texts)  # It has a heading.


def _assumptions(notes: Notes, fits: Mapping[str, Any], doubts: list[str]) -> list[str]:
    lines = dict.fromkeys([*notes.lines, *(line for f in fits.values() for line in f.assumptions)])
    return [line for line in lines if line not in doubts]


def _by_condition(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["condition", None]).reset_index("condition")


def _trials(tallies: dict[str, Tally]) -> dict[str, pd.DataFrame]:
    rows = [(name, own.found, own.kept, own.reasons()) for name, own in tallies.items()]
    table = pd.DataFrame(rows, columns=["condition", "found", "kept", "left_out"])
    return {"trials": table} if rows else {}
