"""The subjects of a study: their names, and their data as conditions."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import mne

from .._io.conditions import load_conditions, split_conditions
from .._io.names import condition_name, distinct, file_labels
from .._io.plan import Files, Plan
from .._io.recordings import header_of
from .._prepare.conditions import Recording
from .._result.fit import SparseFit
from .._utils.notes import Notes
from .sources import fit_sources

# A subject's dict with none of these keys, and only data, maps its sessions' names to their data.
_OWN = {"evoked", "forward", "noise_cov", "subjects_dir", "zones"}
_DATA = (str, PathLike, Files, list, mne.Evoked, mne.BaseEpochs)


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


def read_subject(
    entry: Any, options: dict[str, Any], notes: Notes | None = None
) -> tuple[dict[str, Recording], dict[str, Any]]:
    """Return a subject's conditions, and the options with that subject's own in their place.

    A file's difference waves are left out, as they are no further data.
    """
    conditions, derived, arguments = read_all_conditions(entry, options, notes or Notes())
    for name, data in conditions.items():
        if data.preload and not data.get_data("data").any():
            raise ValueError(f"The data of {name!r} are all zero. Check how they were exported.")
    return {name: data for name, data in conditions.items() if name not in derived}, arguments


def read_all_conditions(
    entry: Any, options: dict[str, Any], notes: Notes
) -> tuple[dict[str, Recording], list[str], dict[str, Any]]:
    """Return a subject's conditions, those of them that derive from the others, and the options."""
    is_sessions = isinstance(entry, Mapping) and entry and not _OWN & set(entry)
    is_sessions = is_sessions and all(isinstance(own, _DATA) for own in entry.values())
    has_options = isinstance(entry, Mapping) and not is_sessions
    arguments = options | (dict(entry) if has_options else {"evoked": entry})
    if "evoked" not in arguments:
        raise ValueError(f"A subject's dict needs the key 'evoked', and has {list(entry)}.")
    data = arguments.pop("evoked")
    if isinstance(data, Mapping):
        return *_read_sessions(data, arguments, notes), arguments
    window: dict[str, Any] = {key: arguments.get(key) for key in ("tmin", "tmax", "baseline")}
    if isinstance(data, str | PathLike):
        data = Files([Path(data).expanduser()], Plan(**window, remove_baseline=False))
    if isinstance(data, Files):
        with mne.use_log_level(arguments.get("verbose")):
            loaded = load_conditions(data.paths, data.plan, notes)
        if loaded.plan.spikes:
            arguments |= loaded.plan.window
        return loaded.conditions, loaded.derived, arguments
    if isinstance(data, mne.BaseEpochs):
        conditions = split_conditions(data)
    else:
        data = list(data) if isinstance(data, list | tuple) else [data]
        if not all(isinstance(item, Recording) for item in data):
            raise TypeError(
                "A subject's data must be Evoked or Epochs. Cut raw data into epochs first, and "
                "give a forward in a dict: {'evoked': evoked, 'forward': forward}."
            )
        names = [" + ".join(d.event_id) if hasattr(d, "event_id") else d.comment for d in data]
        conditions = dict(zip(distinct([*map(condition_name, names)]), data, strict=True))
    return conditions, [], arguments


def _read_sessions(
    sessions: Mapping[Any, Any], options: dict[str, Any], notes: Notes
) -> tuple[dict[str, Recording], list[str]]:
    """Return the conditions of several sessions: "pre", or if it has several, "pre/target"."""
    conditions, derived = dict[str, Recording](), list[str]()
    for session, data in sessions.items():
        own, sums, _ = read_all_conditions({"evoked": data}, options, notes)
        names = {name: f"{session}/{name}" if len(own) > 1 else str(session) for name in own}
        conditions |= {names[name]: recording for name, recording in own.items()}
        derived += [names[name] for name in sums]
    return conditions, derived


def fit_conditions(
    conditions: dict[str, Recording], derived: list[str], arguments: dict[str, Any]
) -> dict[str, SparseFit]:
    """Fit conditions with one shared set of sources, and each derived one on its own."""
    shared = [name for name in conditions if name not in derived]
    fits = dict(zip(shared, fit_sources([conditions[n] for n in shared], **arguments), strict=True))
    return {n: fits[n] if n in fits else fit_sources(c, **arguments) for n, c in conditions.items()}
