"""``mne-sparse fit``: the one run loop, and its analyses of responses, rhythms and groups."""

import itertools
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import mne
import pandas as pd

from .._fit.cohort import by_condition, fit_subject, summarise
from .._fit.group import run_group
from .._fit.group_rhythms import run_group_rhythms
from .._fit.rhythms import fit_rhythms
from .._fit.seizure import fit_marked_seizures
from .._fit.spikes import fit_marks
from .._fit.study import Run, find_effect
from .._fit.subjects import RESPONSES, Subject, read_subject
from .._fit.workers import Outcome, map_subjects
from .._io.conditions import load_conditions, load_ongoing
from .._io.names import one_condition
from .._io.recordings import open_runs
from .._io.trials import Files, Tally
from .._report.describe import (
    describe_response,
    describe_rhythm,
    describe_seizure,
    describe_spikes,
    describe_study,
)
from .._report.page import Description, Findings, Section
from .._utils.files import WriteError, is_whole
from .._utils.notes import WHOSE, Note, Notes
from . import Progress
from .folder import Folder, is_other_data_set, save_findings, write_results
from .request import Request, StudyRequest, digest, read_request, read_study


def run(arguments: Namespace, progress: Progress) -> int:
    """Fit every file, and keep what was finished even if some fail or the user interrupts."""
    request = read_request(arguments)
    if request.data_set and is_other_data_set(arguments.out):
        request.warnings.append(
            f"--out {arguments.out} is another BIDS data set, so the results were not made a "
            "derivative. Give a folder of their own, such as derivatives/mne-sparse."
        )
    for warning in request.warnings:
        print(f"mne-sparse: warning: {warning}", file=sys.stderr)
    entries: dict[str, Any] = request.inputs
    keys = {label: request.key_of(label) for label in entries}
    analysis: Any = _seizures if arguments.seizure else _rhythms if arguments.band else _responses
    with Folder(request) as folder:
        study = _checked_study(request) if arguments.group else None
        if study:  # All subjects are one entry.
            key = digest([keys, study.participants is None or study.participants.to_csv()])
            entries, keys = {"All subjects": study}, {"All subjects": key}
            analysis = partial(_group, folder.work, progress.say)
        places = {label: folder.work / key for label, key in keys.items()}
        if finished := [label for label, place in places.items() if is_whole(place)]:
            progress.say(f"Going on from an earlier run, which finished {', '.join(finished)}.")
        done: dict[str, Section] = {}
        failures: dict[str, str] = {}
        said: set[str] = set()

        def publish() -> None:
            ordered = {label: done[label] for label in entries if label in done}
            fitted = request.fitted(done, failures)
            folder.publish(partial(write_results, request, ordered, failures), fitted)
            count = f"{len(fitted)} of {len(request.inputs)} files"
            progress.say(f"Wrote the tables, the report and the fits of {count} to {folder.out}")

        # A worker is sent no other subject's files.
        shared = request if study else replace(request, inputs={}, data_set=None)
        work = partial(_analyse, analysis, shared)
        n_jobs = arguments.n_jobs if len(entries) > 1 else 1
        outcomes = map_subjects(work, entries, n_jobs, places, save_findings)
        try:
            with mne.use_log_level("warning"), closing(outcomes):
                for count, (label, place, failure) in enumerate(outcomes, 1):
                    section = None if failure else Section.read(place)
                    for name, why in (section.failures if section else {label: failure}).items():
                        failures[name] = why
                        print(f"mne-sparse: error: {name}: {why}", file=sys.stderr)
                    if section:
                        done[label] = section
                        heading = "" if study else f"[{count}/{len(entries)}] {label}, "
                        _show(heading, section, said, progress)
            if done:
                publish()
        except (KeyboardInterrupt, WriteError) as stop:
            if done and isinstance(stop, KeyboardInterrupt) and folder.may_replace(list(done)):
                for label in set(entries) - set(done):
                    failures.setdefault(label, "The command was interrupted before this file.")
                publish()
            if done:
                progress.say("The finished fits are kept. Run the same command to go on.")
            raise
        folder.is_complete = len(done) == len(entries)
    return 1 if failures else 0


def _show(heading: str, section: Section, said: set[str], progress: Progress) -> None:
    """Print a file's result, its warnings, and the assumptions that no earlier file shares."""
    for name, page in section.pages.items():
        progress.say(f"{heading}{name}: {page['headline']}")
    for note in section.notes:
        if note not in said:
            said.add(note)
            progress.say(f"  {note}")
    for warning in section.warnings:
        print(f"  warning: {warning}", file=sys.stderr)


def _analyse(analysis: Callable[..., Findings], request: Request, entry: Any) -> Findings:
    """Run an analysis, and add what it assumed and, apart from that, what it warned of."""
    with _listening() as notes:
        found = analysis(request, entry, notes)
    doubts = [note.text for note in notes.entries if note.is_warning]
    assumed = [line for own in found.descriptions.values() for line in own.fit.assumptions]
    lines = [line for line in dict.fromkeys(notes.lines + assumed) if line not in doubts]
    return replace(found, notes=lines + found.notes, warnings=doubts)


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


def _responses(request: Request, files: Files, notes: Notes) -> Findings:
    """Fit a subject's conditions with one shared set of sources, or each kind of spike apart."""
    plan, options = replace(files.plan, sort=True), request.options
    loaded = load_conditions(files.paths, plan, notes)
    tallies, marks = loaded.tallies, {}
    describe: Callable[..., Description] = describe_response
    if loaded.plan.spikes:
        inputs: dict[str, Any] = dict.fromkeys(("forward", "zones", "subjects_dir")) | options
        spikes, tallies = fit_marks(loaded, notes.copy(), **inputs)
        fits, describe = dict(spikes.fits), describe_spikes
        marks = {"spikes": spikes.spikes} if len(spikes.spikes) else {}
    else:
        if (count := len(loaded.conditions) - len(loaded.derived)) > 1:
            notes.add(f"The {count} conditions were fitted with one shared set of sources.")
            describe = partial(describe_response, is_shared=True)
        subject = Subject(loaded.conditions, loaded.plan.window | options, loaded.derived)
        fits = fit_subject(subject, notes)
    descriptions = {name: describe(fit, name, options.get("zones")) for name, fit in fits.items()}
    summary = summarise(fits)
    tables = {"sources": summary.sources, "zones": summary.zones} | marks | _trials(tallies)
    return Findings(descriptions, tables, summary.maps)


def _seizures(request: Request, files: Files, notes: Notes) -> Findings:
    """Fit the first seconds after each of a subject's marks of one name."""
    mark, band = request.arguments.seizure, request.arguments.band or (None, None)
    runs = open_runs(files.paths, files.plan, notes)
    with notes.passed_on():
        fits = fit_marked_seizures(runs, mark, files.plan.tmax, band, request.options, notes)
    descriptions = {name: describe_seizure(fit, name) for name, fit in fits.items()}
    return Findings(descriptions, _sources(fits))


def _rhythms(request: Request, files: Files, notes: Notes) -> Findings:
    """Fit each condition against the control, the baseline or the neighbouring frequencies."""
    (fmin, fmax), control, plan = request.arguments.band, request.arguments.control, files.plan
    loaded = load_ongoing(files, notes)
    options = dict(fmin=fmin, fmax=fmax, control=loaded.control) | plan.window | request.options
    with notes.passed_on():
        fits = {name: fit_rhythms(inst, **options) for name, inst in loaded.conditions.items()}
    against = "the baseline of the same trials" if plan.baseline else "the neighbouring frequencies"
    if control:
        against = repr(control if isinstance(files.control, str) else Path(control).name)
    descriptions = {name: describe_rhythm(fit, name, against) for name, fit in fits.items()}
    return Findings(descriptions, _sources(fits) | _trials(loaded.tallies))


def _group(
    folder: Path, say: Callable[[str], None], request: Request, study: StudyRequest, _: Notes
) -> Findings:
    """Fit one set of sources for all subjects, and test a contrast or a model."""
    arguments, total, count = request.arguments, len(study.subjects), itertools.count(1)
    folders = {
        person: folder / f"subject-{digest([*map(request.key_of, labels)])}"
        for person, labels in study.labels.items()
    }
    finished = sum(map(is_whole, folders.values()))
    kept = f", of whom an earlier run prepared {finished}" * bool(finished)
    say(f"Fitting {total} subjects together{kept} ...")

    def tell(outcome: Outcome) -> None:
        say(f"[{next(count)}/{total}] {outcome.name}: {'failed' if outcome.failure else 'ready'}")

    window = next(iter(request.inputs.values())).plan.window
    options = {key: value for key, value in window.items() if value is not None} | request.options
    run, effect, tests = Run(arguments.n_jobs, folders, tell), study.effect or None, {}
    group: Any
    pair = []
    if arguments.band:
        group = run_group_rhythms(study.subjects, tuple(arguments.band), effect, options, run)
    else:
        group = run_group(study.subjects, effect, options, run)
        pair = find_effect(arguments.contrast or (), group.conditions)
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
    assumed = tests["model"].attrs["assumptions"] if arguments.model else []
    description = describe_study(group, pair, tests, arguments.model, study.participants)
    failures = {n: why for person, why in group.failures.items() for n in study.labels[person]}
    return Findings({"group": description}, tables, failures=failures, notes=assumed)


def _checked_study(request: Request) -> StudyRequest:
    """Refuse a contrast that none of the first subjects has. It should not wait for the fit."""
    study, seen = read_study(request), dict[str, None]()
    names = [*(request.arguments.contrast or ()), *study.effect]
    for entry in list(study.subjects.values())[:3] if names and not request.arguments.band else ():
        with suppress(ValueError, OSError), _listening() as notes:  # The fit reports these.
            subject = read_subject(entry, {}, RESPONSES, notes)
            seen |= {name: None for name in subject.conditions if name not in subject.derived}
            if all(one_condition(name, seen) for name in names):
                break
    for name in names if seen else ():
        one_condition(name, seen)
    return study


def _sources(fits: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    return {"sources": by_condition({name: fit.to_data_frame() for name, fit in fits.items()})}


def _trials(tallies: dict[str, Tally]) -> dict[str, pd.DataFrame]:
    rows = [(name, own.found, own.kept, own.reasons()) for name, own in tallies.items()]
    table = pd.DataFrame(rows, columns=["condition", "found", "kept", "left_out"])
    return {"trials": table} if rows else {}
