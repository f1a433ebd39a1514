"""The subjects of a study: their names, and their data as conditions."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import mne

from .._io.recordings import condition_name, distinct, file_labels, read_recording, split_conditions
from .._problem.conditions import Recording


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
        names = file_labels([Path(e) for e in entries]) if all_files else range(len(entries))
        subjects = dict(zip(names, entries, strict=True))
    if not subjects:
        raise ValueError("subjects is empty. Check the pattern that lists the files.")
    return dict(subjects)


def read_subject(
    entry: Any, options: dict[str, Any]
) -> tuple[dict[str, Recording], dict[str, Any]]:
    """Return a subject's conditions, and the options with that subject's own in their place."""
    arguments = options | (dict(entry) if isinstance(entry, Mapping) else {"evoked": entry})
    if "evoked" not in arguments:
        raise ValueError(f"A subject's dict needs the key 'evoked', and has {list(entry)}.")
    data = arguments.pop("evoked")
    if isinstance(data, str | PathLike):
        data = read_recording(Path(data).expanduser())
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
    return conditions, arguments
