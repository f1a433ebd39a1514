"""What ``--group`` is asked: each person's recordings as conditions, the effect and the model."""

from dataclasses import dataclass, replace
from typing import Any

import mne
import pandas as pd

from .._fit.study import check_effect
from .._io import bids
from .._io.plan import Files
from .._stats.formula import make_terms, parse
from .._stats.subject_table import name_cells, with_levels, with_numbers
from .._utils.notes import Notes, listed
from .._utils.tables import column_name
from .request import Request, digest


@dataclass(frozen=True)
class StudyRequest:
    """The people of a group's fit, and what is tested."""

    subjects: dict[str, Files | dict[str, Files]]  # A person's files, or those of each condition.
    keys: dict[str, str]  # Each changes when that person's data would.
    labels: dict[str, list[str]]  # Each person's inputs.
    effect: list[str]
    participants: pd.DataFrame | None


def read_study(request: Request) -> StudyRequest:
    """Make sessions and a control into conditions, and refuse a model that cannot be tested."""
    arguments, data_set = request.arguments, request.origin
    effect, labels = check_effect(arguments.effect), dict[str, list[str]]()
    for label in request.inputs:
        labels.setdefault(label.partition("_")[0] if data_set else label, []).append(label)
    has_sessions = any(len(own) > 1 for own in labels.values())
    subjects: dict[str, Any] = {}
    for person, own in labels.items():
        parts = [part for label in own for part in _parts(request.inputs[label], has_sessions)]
        if len(named := dict(parts)) < len(parts):
            raise ValueError(
                f"--group takes one recording of a task for each person and session, but {person} "
                f"has several ({', '.join(own)}). Give a folder with one."
            )
        subjects[person] = named.get("", named)
    if len(subjects) < 2:
        raise ValueError("--group needs several subjects. Give a file for each.")
    names = [name for own in subjects.values() if isinstance(own, dict) for name in own]
    names = list(dict.fromkeys(names))
    effect = [_spelled(name, names) for name in effect]
    if arguments.band and arguments.control and not effect:
        first = next(iter(request.inputs.values())).plan.names
        effect = names or [*first, arguments.control]
        effect = effect if len(effect) == 2 else []
    if arguments.control and not names and arguments.control not in effect:
        raise ValueError(
            f"--control {arguments.control} is no task or session. Name the two conditions of the "
            "group with --effect."
        )
    if not names and arguments.band:  # The conditions are states within one recording.
        subjects = {person: _with_conditions(own, effect) for person, own in subjects.items()}
    keys = {person: digest([*map(request.key_of, own)]) for person, own in labels.items()}
    participants = None
    if arguments.model:
        participants = _participants(data_set, arguments.model, list(subjects))
        with mne.use_log_level("warning"):  # The result tells how the table was read.
            make_terms(arguments.model, participants, list(subjects), names, Notes())
    return StudyRequest(subjects, keys, labels, effect, participants)


def _parts(files: Files, by_session: bool) -> list[tuple[str, Files]]:
    """Return the runs and any control's, named by the task or session that tells them apart."""
    if not isinstance(files.control, list):
        if not by_session:
            return [("", files)]
        return [(f"ses-{bids.Name.of(files.paths[0]).entities.get('ses', '')}", files)]
    parts = [replace(files, paths=own, control=None) for own in (files.paths, files.control) if own]
    entities = [bids.Name.of(part.paths[0]).entities for part in parts]
    by_task = len({own.get("task") for own in entities}) > 1 or "ses" not in entities[0]
    names = [
        "/".join([f"ses-{own.get('ses')}"] * (by_session or not by_task) + [own["task"]] * by_task)
        for own in entities
    ]
    return list(zip(names, parts, strict=True))


def _spelled(name: str, names: list[str]) -> str:
    """Return a session or task as its condition is called, with or without BIDS's prefix."""
    known = {part for own in names for part in own.split("/")}
    return next((n for n in (name, f"ses-{name}", name.removeprefix("task-")) if n in known), name)


def _with_conditions(files: Files, wanted: list[str]) -> Files:
    given = {name.partition("=")[0] for name in files.plan.names}
    names = [*files.plan.names, *(name for name in dict.fromkeys(wanted) if name not in given)]
    return Files(files.paths, replace(files.plan, names=names))


def _participants(
    data_set: bids.DataSet | None, formula: str, people: list[str]
) -> pd.DataFrame | None:
    """Return people's rows of participants.tsv. A formula's columns get their types and names."""
    used = {name: column_name(name) for f in parse(formula)[1].values() for name in f.columns}
    if data_set is None or (table := bids.read_participants(data_set.root)) is None:
        if used:
            raise ValueError(
                "--model names more than condition, so it needs a BIDS folder with a "
                "participants.tsv. For other files, use GroupFit.test in Python."
            )
        return None
    if used and (absent := [name for name in people if name not in table.index]):
        others = listed(name for name in table.index if name not in people)
        others = others and f", but has {others}"
        raise ValueError(
            f"participants.tsv has no row for {listed(absent)}{others}. "
            "Give each subject's folder a row, with the folder's name as its participant_id."
        )
    if table.stack().str.fullmatch(r"-?\d+,(\d\d?|\d{4,})").any():
        for name in set(used.values()) & set(table):
            if len(odd := table[name][table[name].str.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}")]):
                raise ValueError(
                    f"participants.tsv has decimal commas, so a point in {name} may mark thousands "
                    f"or a fraction: {name_cells(odd)}. Write thousands without a mark."
                )
    table = table.apply(with_numbers)[table.index.isin(people)]
    levels = bids.participant_levels(data_set.root) if used else {}
    for name in set(used.values()) & set(levels) & set(table):
        table[name] = with_levels(table[name], levels[name], "participants.json")
    return table.assign(**{name: table[key] for name, key in used.items() if key in table})
