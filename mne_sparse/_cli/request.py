"""What ``mne-sparse fit`` was asked to do, checked before any file is fitted."""

import glob
import hashlib
import re
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne
import pandas as pd

from .. import __version__
from .._fit.study import check_effect
from .._fit.workers import one_line
from .._head.channel_names import spellings
from .._head.fsaverage import check_subjects_dir, stamp, subject_folder
from .._io import bids
from .._io.montage import read_montage
from .._io.names import file_labels, lower_case_extension
from .._io.recordings import companions, header_of, is_recording
from .._io.sidecars import names_event
from .._io.trials import Files, Plan
from .._methods.table import METHODS
from .._stats.formula import make_terms, parse
from .._stats.subject_table import name_cells, with_levels, with_numbers
from .._utils.notes import Notes, listed
from .._utils.tables import column_name

# A name ends where a BIDS entity or suffix begins: sub-ctl_01 and sub-ctl_02 are two people.
_PERSON = re.compile(
    r"(?<![^/])sub-.+?(?=_(ses|task|acq|run|proc|rec|split|desc|type)-|_(eeg|meg)\b|[/.]|$)"
)
_NEEDS = {"control": "band"} | dict.fromkeys(("contrast", "effect", "model", "seed"), "group")
# Options that together exclude each of some others, and why.
_CONFLICTS = [
    ("join", "group", "it makes all files one recording"),
    ("seed", "method", "only the default method places sources"),
    ("band", "filter cov method", "that is for evoked responses"),
    ("band control", "baseline", "they are two references"),
    ("band group", "contrast baseline", "--effect or --model compares two conditions"),
    (
        "seizure",
        "group control condition event tmin baseline epoch filter cov method",
        "it compares the seconds after each mark with those before it",
    ),
]


@dataclass(frozen=True)
class Request:
    """Each subject's files with what to take from them, and the options of the fit."""

    arguments: Namespace
    inputs: dict[str, Files]
    options: dict[str, Any]
    data_set: bids.DataSet | None
    warnings: list[str]  # name the inputs that are not used
    key: str  # changes with anything that all subjects' results depend on

    def key_of(self, label: str) -> str:
        """Return what changes when a subject's result would."""
        return digest([self.key, label, _stamps(self.inputs[label].recordings)])

    def fitted(self, done: Iterable[str], failures: Container[str]) -> list[str]:
        """Return the inputs that have a result. A group's one result is that of all its files."""
        return [n for n in (self.inputs if self.arguments.group else done) if n not in failures]


def read_request(arguments: Namespace) -> Request:
    """Refuse the mistakes that every file would fail on, and read what the files share."""
    _check_conflicts(arguments)
    _check_values(arguments)
    check_subjects_dir(arguments.subjects_dir)
    options, control = _method_options(arguments), arguments.control
    if control and is_recording(path := Path(control).expanduser()):
        if arguments.group:
            raise ValueError("With --group, --control is a condition, task or session, not a file.")
        control = [path.absolute()]
    data_set = _data_set(arguments, control if isinstance(control, str) else None)
    warnings = list(data_set.warnings) if data_set else []
    inputs = data_set.runs if data_set else _files(arguments.files, warnings)
    if arguments.join:
        inputs = {next(iter(inputs)): [path for paths in inputs.values() for path in paths]}
    if arguments.group and not data_set:
        _check_people(list(inputs))
    forward = _read_fif("--forward", arguments.forward, mne.read_forward_solution)
    noise_cov = _read_fif("--cov", arguments.cov, mne.read_cov)
    if forward and noise_cov:  # The recordings' channels are renamed alike.
        renamed = spellings(noise_cov.ch_names, forward.ch_names)
        noise_cov.update({k: [renamed.get(n, n) for n in noise_cov[k]] for k in ("names", "bads")})
        for projector in noise_cov["projs"]:
            vectors = projector["data"]
            vectors["col_names"] = [renamed.get(name, name) for name in vectors["col_names"]]
    plan = Plan(
        names=[*(arguments.condition or []), *(arguments.event or [])],
        tmin=arguments.tmin,
        tmax=arguments.tmax,
        baseline=arguments.baseline and tuple(arguments.baseline),
        epoch=arguments.epoch and tuple(arguments.epoch),
        band=arguments.filter and tuple(arguments.filter),
        montage=read_montage(arguments.montage, arguments.axes) if arguments.montage else None,
        axes=arguments.axes,
        unit=arguments.unit,
        event_column=arguments.event_column,
        sensors=forward.ch_names if forward else [],
        reject=arguments.reject,
        align=not arguments.no_align,
    )
    options |= {
        "forward": forward,
        "noise_cov": noise_cov,
        "zones": arguments.atlas or ("aparc" if arguments.method == "zone_sbl" else None),
        "subjects_dir": arguments.subjects_dir and arguments.subjects_dir.absolute(),
        "seeds": arguments.seed and [_seed(words) for words in arguments.seed],
    }
    options = {key: value for key, value in options.items() if value is not None}
    controls = data_set.controls if data_set else {}
    entries = {n: Files(paths, plan, controls.get(n, control)) for n, paths in inputs.items()}
    return Request(arguments, entries, options, data_set, warnings, _key(arguments, forward))


def _check_conflicts(arguments: Namespace) -> None:
    """Refuse the options that a fit would have to ignore."""
    values = vars(arguments).items()
    given = {key for key, value in values if value is not None and value is not False}
    if arguments.method == "robust_l0":
        given.remove("method")
    for flag, needed in _NEEDS.items():
        if flag in given and not given & {needed, "group"}:
            raise ValueError(f"--{flag} needs --{needed}. Add it, or leave --{flag} out.")
    for modes, flags, reason in _CONFLICTS:
        for flag in flags.split():
            if given >= {*modes.split(), flag}:
                mode = " with ".join(f"--{name}" for name in modes.split())
                raise ValueError(f"{mode} takes no --{flag}: {reason}. Leave --{flag} out.")


def _check_values(arguments: Namespace) -> None:
    if arguments.n_jobs == 0:
        raise ValueError("--n-jobs is 0. Give the number of files to fit at once, or -1.")
    if None not in (arguments.tmin, arguments.tmax) and arguments.tmin > arguments.tmax:
        raise ValueError("--tmin is after --tmax. Swap them.")
    for flag in ("baseline", "epoch", "filter"):
        if (span := getattr(arguments, flag)) and None not in span and span[0] >= span[1]:
            raise ValueError(
                f"--{flag} {span[0]:g} {span[1]:g} is empty. Give the lower value first."
            )
    if any(edge < 0 for edge in arguments.filter or () if edge):
        raise ValueError("--filter has a negative frequency. Give Hz, or 'none' for an open end.")
    if arguments.band and not 0 < arguments.band[0] <= arguments.band[1]:
        raise ValueError("--band takes two frequencies above 0 Hz, the lower one first.")
    if arguments.reject is not None and not 1 < arguments.reject <= 50:
        raise ValueError(
            "--reject is a multiple of each channel's usual range, not a voltage. Give a number "
            "above 1 and up to 50, or 'none'."
        )
    if arguments.seizure is not None and not arguments.seizure.strip():
        raise ValueError("--seizure is empty. Give the name of the annotation at the onset.")
    if arguments.seizure and arguments.tmax is not None and arguments.tmax < 1:
        raise ValueError("With --seizure, --tmax is the seconds to fit. Give at least 1.")


def _method_options(arguments: Namespace) -> dict[str, Any]:
    """Return the method and those of its options that were given. Band power has no choice."""
    if (method := METHODS.get(arguments.method)) is None:
        raise ValueError(f"--method must be one of {', '.join(METHODS)}; got {arguments.method!r}.")
    options = {key: getattr(arguments, key) for key in ("variant", "rng", "max_iter")}
    options = {key: value for key, value in options.items() if value is not None}
    for key in options:
        if key not in method.defaults:
            others = ", ".join(name for name, other in METHODS.items() if key in other.defaults)
            raise ValueError(
                f"--method {arguments.method} takes no --{key.replace('_', '-')}. Give --method, "
                f"one of {others}, or leave it out."
            )
    method.options(options, f"--method {arguments.method}")
    if not (arguments.band or arguments.seizure):
        options["method"] = arguments.method
    return options


def _check_people(labels: list[str]) -> None:
    counts = Counter(match[0] for match in map(_PERSON.search, labels) if match)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise ValueError(
            f"--group takes each file as another person, but {repeated[0]} has several. Give "
            "one for each, or a BIDS folder, whose runs are joined and sessions compared."
        )


def _seed(words: list[str]) -> str | list[float]:
    """Return a zone's name, or a position."""
    if len(words) == 1:
        return words[0]
    try:
        x, y, z = (float(word.replace("\u2212", "-")) for word in words)
    except ValueError:
        raise ValueError(
            f"--seed takes one zone, or X Y Z in MNI mm; got {' '.join(words)}. Repeat it for each "
            "source, and give the files before it."
        ) from None
    return [x, y, z]


def _key(arguments: Namespace, forward: mne.Forward | None) -> str:
    """Return what changes with the options, the files that they name, and the software."""
    immaterial = ("files", "out", "overwrite", "n_jobs")
    given = {key: value for key, value in vars(arguments).items() if key not in immaterial}
    named = [given[key] for key in ("forward", "cov", "montage", "atlas") if given[key]]
    paths = [Path(name).expanduser() for name in named]
    subject = forward["src"][0].get("subject_his_id") if forward else "fsaverage"
    if folder := subject_folder(subject, arguments.subjects_dir):
        paths.append(folder)
    return digest([__version__, mne.__version__, given, _stamps(paths)])


def _data_set(arguments: Namespace, control: str | None) -> bids.DataSet | None:
    root, task = arguments.files[0], arguments.task
    if not (task or any(map(bids.is_data_set, arguments.files))):
        return None
    if len(arguments.files) > 1 or not bids.is_data_set(root):
        raise ValueError("Give the root folder of one BIDS data set alone, or files and no --task.")
    if arguments.join:
        raise ValueError("The runs in a BIDS folder are joined without --join. Leave it out.")
    names = [name.removeprefix("task-") for name in arguments.effect or ()]
    are_tasks = all(any(root.glob(f"sub-*/**/*_task-{glob.escape(n)}_*")) for n in names)
    if names and are_tasks and not control and task in (None, *names):
        task, control = names[0], f"task-{names[1]}"
    return bids.read_data_set(root, task, control, names_event)


def _files(files: list[Path], warnings: list[str]) -> dict[str, list[Path]]:
    given = []
    for file in files:  # A shell, such as that of Windows, may have left patterns as they are.
        matches = [] if file.exists() else sorted(glob.glob(str(file)))
        given += [Path(match) for match in matches] or [file]
    paths: list[Path] = []
    for path in given:
        if (header := header_of(path)) != path and header in [*given, *map(header_of, paths)]:
            warnings.append(f"{path} is a part of {header.name}, and was not fitted again.")
        else:
            paths.append(path)
    return {label: [path] for label, path in zip(file_labels(paths), paths, strict=True)}


def _stamps(paths: Iterable[Path]) -> list[Any]:
    """Return what changes when one of these files, or one that is read with it, is written."""
    files = [file for path in paths for file in (*companions(path), *bids.candidates(path))]
    # A copy may keep the time of modification, but has its own time of change or creation.
    return sorted(
        {(str(f.resolve()), stamp(f), f.stat().st_ctime_ns) for f in files if f.is_file()}
    )


def digest(value: Any) -> str:
    """Return a short name for a value."""
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:20]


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


@dataclass(frozen=True)
class StudyRequest:
    """The people of a group's fit, and what is tested."""

    subjects: dict[str, Files | dict[str, Files]]  # A person's files, or those of each condition.
    labels: dict[str, list[str]]  # Each person's inputs.
    effect: list[str]
    participants: pd.DataFrame | None


def read_study(request: Request) -> StudyRequest:
    """Make sessions and a control into conditions, and refuse a model that cannot be tested."""
    arguments, data_set = request.arguments, request.data_set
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
    participants = None
    if arguments.model:
        participants = _participants(data_set, arguments.model, list(subjects))
        with mne.use_log_level("warning"):  # The result tells how the table was read.
            make_terms(arguments.model, participants, list(subjects), names, Notes())
    return StudyRequest(subjects, labels, effect, participants)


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
