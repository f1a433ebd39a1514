"""The subjects of a study: their names, and their data as conditions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import mne

from .._io.conditions import load_conditions, load_ongoing, split_conditions
from .._io.names import condition_name, distinct, file_labels
from .._io.recordings import header_of
from .._io.trials import Files, Plan
from .._prepare.response import Recording
from .._utils.notes import Notes


@dataclass(frozen=True)
class Subject:
    """One subject's data, and the options with that subject's own in their place."""

    conditions: dict[str, Any]
    arguments: dict[str, Any]
    derived: list[str] = field(default_factory=list)  # Averages that were made of the others.


class Reader(NamedTuple):
    """How the subjects of one kind of analysis are given."""

    load: Callable[[Any, dict[str, Any], Notes], Subject]  # From one session's data and options.
    own: tuple[str, ...]  # The options that may stand beside the sessions in a subject's dict.
    key: str | None = None  # A dict that has this key holds the data there, and else only options.


def name_subjects(subjects: Any) -> dict[Any, Any]:
    """Return each subject's entry under its name."""
    if isinstance(subjects, str | PathLike | Recording) or not hasattr(subjects, "__iter__"):
        raise TypeError(
            f"subjects must be a dict or a list with an entry for each subject, got "
            f"{type(subjects).__name__}. For one subject, use fit_sources."
        )
    if not isinstance(subjects, Mapping):
        entries = list(subjects)
        all_files = entries and all(isinstance(entry, str | PathLike) for entry in entries)
        paths = [Path(entry).expanduser() for entry in entries] if all_files else []
        file_labels([*map(header_of, paths)])  # It refuses two parts of one recording.
        names = file_labels(paths) or range(len(entries))
        subjects = dict(zip(names, entries, strict=True))
    if not subjects:
        raise ValueError("subjects is empty. Check the pattern that lists the files.")
    return dict(subjects)


def read_subject(entry: Any, options: dict[str, Any], reader: Reader, notes: Notes) -> Subject:
    """Read a subject's entry: data, a dict of sessions, or either with that subject's options."""
    data = entry
    if isinstance(entry, Mapping) and reader.key and reader.key in entry:
        options = options | dict(entry)
        data = options.pop(reader.key)
    elif isinstance(entry, Mapping):
        options = options | {key: entry[key] for key in reader.own if key in entry}
        data = {name: own for name, own in entry.items() if name not in reader.own}
    if isinstance(data, Mapping):
        subject = _read_sessions(data, options, reader, notes)
    else:
        subject = reader.load(data, options, notes)
    if not subject.conditions:
        where = f"the key {reader.key!r} or " * bool(reader.key)
        raise ValueError(
            f"The subject has no condition. Give its data; in a dict, under {where}each "
            "condition's name."
        )
    return subject


def _read_sessions(
    sessions: Mapping[Any, Any], options: dict[str, Any], reader: Reader, notes: Notes
) -> Subject:
    """Name the conditions of several sessions: "pre", or if it has several, "pre/target"."""
    subject = Subject({}, dict(options))
    for session, data in sessions.items():
        own = reader.load(data, options, notes)
        subject.arguments.update(own.arguments)  # Spikes bring their own window.
        for name, recording in own.conditions.items():
            label = f"{session}/{name}" if len(own.conditions) > 1 else str(session)
            subject.conditions[label] = recording
            if name in own.derived:
                subject.derived.append(label)
    return subject


def _load_responses(data: Any, options: dict[str, Any], notes: Notes) -> Subject:
    """Return the averages or trials of a file, of Epochs, or of a list of conditions."""
    if isinstance(data, str | PathLike):
        window: dict[str, Any] = {key: options.get(key) for key in ("tmin", "tmax", "baseline")}
        data = Files([Path(data).expanduser()], Plan(**window, remove_baseline=False))
    if isinstance(data, Files):
        with mne.use_log_level(options.get("verbose")):
            loaded = load_conditions(data.paths, data.plan, notes)
        window = loaded.plan.window if loaded.plan.spikes else {}
        return Subject(loaded.conditions, options | window, loaded.derived)
    if isinstance(data, mne.BaseEpochs):
        return Subject(split_conditions(data), options)
    data = list(data) if isinstance(data, list | tuple) else [data]
    if not all(isinstance(item, Recording) for item in data):
        raise TypeError(
            "A subject's data must be Evoked or Epochs. Cut raw data into epochs first, and "
            "give a forward or other options in a dict: {'evoked': evoked, 'forward': forward}."
        )
    names = [" + ".join(d.event_id) if hasattr(d, "event_id") else d.comment for d in data]
    return Subject(dict(zip(distinct([*map(condition_name, names)]), data, strict=True)), options)


def _load_rhythms(data: Any, options: dict[str, Any], notes: Notes) -> Subject:
    """Return the ongoing data of a file, or Raw or Epochs as they are."""
    if isinstance(data, str | PathLike):
        data = Files([Path(data).expanduser()], Plan())
    if isinstance(data, Files):
        return Subject(load_ongoing(replace(data, control=None), notes).conditions, options)
    if not isinstance(data, mne.io.BaseRaw | mne.BaseEpochs):
        raise TypeError(
            "A subject must map each condition's name to Raw, Epochs or a file, and has "
            f"{type(data).__name__}. Averaging cancels a rhythm: pass the trials."
        )
    return Subject({"recording": data}, options)


RESPONSES = Reader(_load_responses, ("forward", "noise_cov", "subjects_dir", "zones"), "evoked")
RHYTHMS = Reader(_load_rhythms, ("forward", "subjects_dir"))
