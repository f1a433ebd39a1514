"""BIDS: names, the inheritance principle, and the recordings of a data set."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from .._utils.notes import listed
from .._utils.tables import column_name, read_columns, read_text
from .names import beside

if TYPE_CHECKING:
    import pandas as pd

_NAME = re.compile(r"((?:[a-z]+-[^_]+_)*)([a-z]+)(\..*|)", re.IGNORECASE)
_MODALITIES = ("eeg", "meg")
_METADATA = {"events": ".tsv", "channels": ".tsv", "electrodes": ".tsv", "coordsystem": ".json"}
# What opens a recording, best first. A BTi recording is a folder with no extension.
_HEADERS = [".vhdr", ".edf", ".bdf", ".set", ".fif", ".fif.gz", ".ds", ".con", ".sqd", ".mff"]
_HEADERS += [".cnt", ".cdt", ".gdf", ".mefd", ".kdf", ".raw", ""]
_PARTS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}
_TEMPLATE = re.compile(r"MNI|ICBM|fs|IXI|Talairach|UNC|NIHPD|OASIS|Colin|standard", re.IGNORECASE)


class Name(NamedTuple):
    """The parts of a file's name. Keys, suffix and extension are in lower case."""

    entities: dict[str, str]
    suffix: str
    extension: str

    @classmethod
    def of(cls, path: Path) -> "Name":
        """Split a name. One that BIDS would not give has no entities and no suffix."""
        if not (match := _NAME.fullmatch(path.name)):
            return cls({}, "", path.suffix.lower())
        pairs = (part.split("-", 1) for part in match[1].split("_")[:-1])
        return cls({key.lower(): value for key, value in pairs}, match[2].lower(), match[3].lower())

    def pairs(self, *ignored: str) -> frozenset[tuple[str, str]]:
        """Return the entities as they compare: run-01 is run-1."""
        return frozenset(
            (key, value.lstrip("0") if key in ("run", "split") else value.casefold())
            for key, value in self.entities.items()
            if key not in ignored
        )


def _levels(path: Path) -> list[Path]:
    """Return the folders from which a file inherits, from its own up to the data set's root."""
    folders = list(Path(os.path.abspath(path)).parents[:4])  # Links are not followed: DataLad.
    for depth, folder in enumerate(folders[:3]):
        if (folder / "dataset_description.json").exists():
            return folders[: depth + 1]
        if folder.name.lower().startswith("sub-"):
            return folders[: depth + 2]
    return folders[:1]


def _applicable(path: Path, suffix: str) -> list[list[Path]]:
    """Return, for each level, the metadata files that have no entity but those of a file."""
    own, ignored = Name.of(path), ("space",) * (suffix in ("electrodes", "coordsystem"))
    return [
        [
            file
            for file in sorted(folder.iterdir() if folder.is_dir() else ())
            if (name := Name.of(file))[1:] == (suffix, _METADATA[suffix])
            and name.pairs(*ignored) <= own.pairs()
        ]
        for folder in _levels(path)
    ]


def _most_specific(files: list[Path], path: Path) -> Path:
    """Choose among the files of one level. BIDS allows only one, but a special case is clear."""
    pairs = {file: Name.of(file).pairs() for file in files}
    best = [file for file in files if all(pairs[other] <= pairs[file] for other in files)]
    if len(best) != 1:
        raise ValueError(
            f"{listed(file.name for file in files)} all apply to {path.name}, which BIDS forbids "
            "in one folder. Keep one of them."
        )
    return best[0]


def _is_recording(path: Path) -> bool:
    name = Name.of(path)
    return "sub" in name.entities and name.suffix in (*_MODALITIES, "ieeg")


def candidates(path: Path) -> list[Path]:
    """Return every metadata file that may have a say in how a file is read."""
    if not Name.of(path).suffix:
        return []
    return [file for suffix in _METADATA for own in _applicable(path, suffix) for file in own]


def sidecar(path: Path, suffix: str) -> Path | None:
    """Return a recording's events or channels table: the lowest that applies to it."""
    levels = filter(None, _applicable(path, suffix)) if _is_recording(path) else ()
    return next((_most_specific(files, path) for files in levels), None)


def electrode_tables(path: Path) -> list[tuple[Path, dict[str, Any]]]:
    """Return the lowest electrodes table of each space with its coordinate system, best first.

    Measured positions come before those in a template's space.
    """
    tables: dict[str | None, Path] = {}
    for files in _applicable(path, "electrodes") if _is_recording(path) else ():
        for space in dict.fromkeys(map(_space, files)):
            if space not in tables:
                tables[space] = _most_specific([f for f in files if _space(f) == space], path)
    found = [(table, coordinate_system(path, s, None in tables)) for s, table in tables.items()]
    return sorted(
        found, key=lambda pair: bool(_TEMPLATE.match(str(pair[1]["EEGCoordinateSystem"])))
    )


def _space(path: Path) -> str | None:
    return Name.of(path).entities.get("space")


def coordinate_system(path: Path, space: str | None, is_plain_taken: bool) -> dict[str, Any]:
    """Return the fields of a file's coordsystem.json for one space. Lower files override keys.

    A file without a space serves every space, unless it belongs to a table without one.
    """
    fields: dict[str, Any] = {"EEGCoordinateSystem": space or ""}
    spaces = [space] if is_plain_taken else [space, None]
    for files in reversed(_applicable(path, "coordsystem")):
        if own := [file for file in files if _space(file) in spaces]:
            fields |= read_json(_most_specific(own, path))
    return fields


def read_json(path: Path) -> dict[str, Any]:
    """Read a file of keys and values."""
    try:
        return {**json.loads(read_text(path))}
    except (ValueError, TypeError) as error:
        raise ValueError(f"Cannot read {path.name}: {error}. Correct the file.") from error


def read_participants(root: Path) -> "pd.DataFrame | None":
    """Return the cells of participants.tsv as text, indexed as "sub-01", if there is one."""
    if not (path := beside(root / "participants.tsv", "participants.tsv")).exists():
        return None
    table = read_columns(path, "participant_id")
    table = table[table["participant_id"] != ""].set_index("participant_id")
    return table.rename(lambda name: "sub-" + re.sub(r"(?i)^sub-", "", name))


def participant_levels(root: Path) -> dict[str, dict[str, str]]:
    """Return, for each column to which participants.json gives levels, each code's name."""
    path, found = beside(root / "participants.json", "participants.json"), {}
    for column, fields in (read_json(path) if path.exists() else {}).items():
        if isinstance(fields, dict) and isinstance(levels := fields.get("Levels"), dict) and levels:
            names = (
                own.get("Description") if isinstance(own, dict) else own for own in levels.values()
            )
            found[column_name(column)] = {
                c: str(n or c) for c, n in zip(levels, names, strict=True)
            }
    return found


def is_data_set(path: Path) -> bool:
    """Tell whether a path is the root of a BIDS data set."""
    return path.is_dir() and any(child.is_dir() for child in path.glob("sub-*"))


@dataclass(frozen=True)
class DataSet:
    """One task of a data set.

    A recording that should be there and is not has its expected path, so that its subject fails.
    """

    root: Path
    task: str
    runs: dict[str, list[Path]]  # of each subject, or each of a subject's sessions
    controls: dict[str, list[Path]]  # if the control is another task or session
    warnings: list[str]  # name what is not used, and why

    def derived_stem(self, path: Path) -> str:
        """Return the folder and the entities of what is derived from a run and its fellows."""
        name = Name.of(path)
        folders = [f"{key}-{name.entities[key]}" for key in ("sub", "ses") if key in name.entities]
        parts = [f"{k}-{v}" for k, v in name.entities.items() if k not in ("run", "split")]
        return "/".join([*folders, name.suffix, "_".join(parts)])


def read_data_set(
    root: Path,
    task: str | None,
    control: str | None = None,
    names_event: Callable[[Path, str], bool] = lambda path, name: False,
) -> DataSet:
    """Find the runs of one task, and of a ``control`` that is another task or session.

    A bare name is left to be a condition if ``names_event(run, name)``.
    """
    root, warnings = Path(os.path.abspath(root)), list[str]()
    folders = [folder for folder in sorted(root.glob("sub-*")) if folder.is_dir()]
    folders = [folder for folder in folders if folder.name != "sub-emptyroom"]
    files = {folder.name: list(_walk(folder)) for folder in folders}
    found = {subject: _recordings(subject, own, warnings) for subject, own in files.items()}
    names = {path: Name.of(path) for own in found.values() for path in own}
    if not names:
        raise ValueError(f"{root} holds no EEG or MEG recording that is named as BIDS asks.")
    key, value = _control_entity(control, names, names_event)
    tasks = sorted({name.entities["task"] for name in names.values()})
    tasks = [own for own in tasks if (key, value) != ("task", own)]
    task = task if task in tasks else task and task.removeprefix("task-")
    if (key, value) == ("task", task) or not tasks:
        raise ValueError(f"--control {control} is the task to be fitted. Give another.")
    if task not in tasks and (task or len(tasks) > 1):
        problem = f"has no task {task!r}" if task else "has several tasks"
        raise ValueError(f"{root} {problem}. Choose with --task from {listed(tasks, 20)}.")
    task = task or tasks[0]
    is_control = {
        path: bool(key) and name.entities.get(key) == value for path, name in names.items()
    }

    runs, controls = {}, {}
    for subject, paths in found.items():
        wanted = {task, value} if key == "task" else {task}
        lost = [
            path
            for path in _lost(files[subject], paths)
            if Name.of(path).entities["task"] in wanted
        ]
        own = [p for p in paths if names[p].entities["task"] == task and not is_control[p]]
        if not own and (lost or not paths):
            runs[subject] = lost[:1] or [root / subject / "eeg" / f"{subject}_task-{task}_eeg.*"]
        elif not own:
            but = f" but for {key}-{value}" * (key == "ses")
            warnings.append(f"{subject} has no recording of task {task}{but}, and was left out.")
        elif lost:
            warnings.append(f"There are sidecars but no data for {listed(p.stem for p in lost)}.")
        for label, joined in _by_label(own).items():
            runs[label], like = joined, _session(joined[0], key)
            if key:
                controls[label] = [p for p in paths if is_control[p] and _session(p, key) == like]
    warnings += _unrecorded_participants(root, list(found))
    return DataSet(root, task, runs, controls, warnings)


def _walk(folder: Path) -> Iterator[Path]:
    """Yield a subject's files, and the folders that are recordings."""
    for path in sorted(folder.iterdir()):
        if path.is_dir() and (path.name.startswith("ses-") or path.name.lower() in _MODALITIES):
            yield from _walk(path)
        elif not path.name.startswith("."):
            yield path


def _recordings(subject: str, files: list[Path], warnings: list[str]) -> list[Path]:
    """Return one file for each of a subject's recordings, and name the files that are left over."""
    copies: dict[Any, list[Path]] = defaultdict(list)
    for path in files:
        name = Name.of(path)
        header = _PARTS.get(name.extension, name.extension)
        is_data = header in _HEADERS and (bool(header) or name.suffix in _MODALITIES)
        is_later_split = dict(name.pairs()).get("split", "1") != "1"
        if not is_data or is_later_split or name.entities.get("acq") == "crosstalk":
            continue
        is_own = f"sub-{name.entities.get('sub')}".casefold() == subject.casefold()
        if name.suffix in _MODALITIES and "task" in name.entities and is_own:
            copies[name.pairs("split"), name.suffix].append(path)
        elif name.suffix not in ("markers", "headshape") and name.extension not in _PARTS:
            warnings.append(
                f"{path.name} was not used, as it is not named {subject}_task-<label>_eeg or _meg."
            )
    found = []
    for paths in copies.values():
        headers = [path for path in paths if Name.of(path).extension in _HEADERS]
        headers.sort(key=lambda path: (not path.exists(), _HEADERS.index(Name.of(path).extension)))
        found.append(
            headers[0] if headers else paths[0].with_suffix(_PARTS[paths[0].suffix.lower()])
        )
        if others := listed(path.name for path in headers[1:]):
            warnings.append(f"{others} was not used, as {headers[0].name} is the same recording.")
    return found


def _lost(files: list[Path], recordings: list[Path]) -> list[Path]:
    """Return the expected recording of each sidecar that applies to none."""
    present = [Name.of(path).pairs() for path in recordings]
    lost = {}
    for path in files:
        name = Name.of(path)
        is_sidecar = name.suffix in ("events", "channels", *_MODALITIES)
        is_sidecar &= name.extension in (".tsv", ".json")
        if is_sidecar and "task" in name.entities and path.parent.name.lower() in _MODALITIES:
            if not any(name.pairs("split") <= pairs for pairs in present):
                stem = path.name.rpartition("_")[0]
                lost[stem] = path.with_name(f"{stem}_{path.parent.name}.*")
    return list(lost.values())


def _control_entity(
    control: str | None, names: dict[Path, Name], names_event: Callable[[Path, str], bool]
) -> tuple[str, str]:
    """Return "task" or "ses" and its label if the control is one, or else two empty strings."""
    for key in ("task", "ses") if control else ():
        labels = sorted({name.entities[key] for name in names.values() if key in name.entities})
        assert control is not None
        if control.startswith(f"{key}-"):
            if (label := control.removeprefix(f"{key}-")) not in labels:
                raise ValueError(f"--control {control} is none of {listed(labels) or 'them'}.")
            return key, label
        others = (path for path, name in names.items() if name.entities.get(key) != control)
        if control in labels and not any(names_event(path, control) for path in others):
            return key, control
    return "", ""


def _session(path: Path, *ignored: str) -> tuple[frozenset[tuple[str, str]], str]:
    """Return what the runs that are joined have in common."""
    name = Name.of(path)
    return name.pairs("run", "split", *ignored), name.suffix


def _by_label(paths: list[Path]) -> dict[str, list[Path]]:
    """Group a subject's runs, under names with the entities that tell the groups apart."""
    groups: dict[Any, list[Path]] = defaultdict(list)
    for path in paths:
        groups[_session(path)].append(path)
    firsts = [Name.of(own[0]) for own in groups.values()]
    parts = [name.entities | {"type": name.suffix} for name in firsts]

    def tells(key: str) -> bool:
        return key == "sub" or (
            key not in ("run", "split") and len({p.get(key) for p in parts}) > 1
        )

    labels = ["_".join(f"{k}-{v}" for k, v in own.items() if tells(k)) for own in parts]
    return dict(sorted(zip(labels, groups.values(), strict=True)))


def _unrecorded_participants(root: Path, subjects: list[str]) -> list[str]:
    try:
        table = read_participants(root)
    except (ValueError, OSError) as error:  # No fit needs it.
        return [str(error)]
    known = {name.casefold() for name in [*subjects, "sub-emptyroom"]}
    absent = [] if table is None else [name for name in table.index if name.casefold() not in known]
    return [f"participants.tsv lists {listed(absent, 20)}, with no folder."] * bool(absent)
