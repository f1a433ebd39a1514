"""Electrode positions from a montage's name or a lab's file."""

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._anatomy.caps import Positions, stack
from .._anatomy.channel_names import read_names
from .._anatomy.geometry import fit_sphere, guess_unit
from .._anatomy.registration import MIN_POSITIONS
from .._files import read_text, split_cells
from .._problem.notes import Notes, listed
from .recordings import lower_case_extension

_TABLES = (".csv", ".tsv", ".txt", ".sfp", ".xyz")
_NAME_HEADERS = ("name", "label", "labels", "ch_name", "channel", "electrode", "site")
_FIDUCIALS = {
    "nasion": ("NASION", "NAS", "NZ", "FIDNZ"),
    "lpa": ("LPA", "FIDT9", "LEFT"),
    "rpa": ("RPA", "FIDT10", "RIGHT"),
}


@dataclass(frozen=True)
class Montage:
    """Named positions and fiducials, in metres, and where they came from."""

    positions: Positions
    fiducials: dict[str, Any]
    origin: str
    is_file: bool


def read_montage(source: str) -> Montage:
    """Read one of MNE's montages, or an electrode file in mm, cm or m."""
    path = Path(source).expanduser()
    if not path.is_file():
        builtin = {name.lower(): name for name in mne.channels.get_builtin_montages()}
        name = builtin.get(source.lower().replace("standard_", "colin27_"))
        if name is None:
            raise ValueError(
                f"--montage {source} is neither a file nor one of MNE's montages: "
                f"{', '.join(builtin.values())}."
            )
        points = mne.channels.make_standard_montage(name).get_positions()
        return Montage(points["ch_pos"], {key: points[key] for key in _FIDUCIALS}, name, False)

    positions = _read_file(path)
    fiducials = {
        key: positions.pop(name)
        for key, spellings in _FIDUCIALS.items()
        for name in list(positions)
        if name.upper() in spellings
    }
    positions = {
        name: xyz for name, xyz in positions.items() if np.isfinite(xyz).all() and xyz.any()
    }
    cloud = np.unique(stack(positions, list(positions)), axis=0)
    if len(cloud) < MIN_POSITIONS:
        raise ValueError(
            f"{path.name} has fewer than {MIN_POSITIONS} electrode positions. Give a row for each "
            "electrode, with its name and x, y and z."
        )
    scale = guess_unit(fit_sphere(cloud)[1])[1]
    return Montage(
        {name: scale * xyz for name, xyz in positions.items()},
        {key: scale * xyz for key, xyz in fiducials.items()} if len(fiducials) == 3 else {},
        path.name,
        True,
    )


def _read_file(path: Path) -> Positions:
    suffix = path.suffix.lower()
    if suffix in _TABLES and not _is_polar(path):
        return _read_table(path)
    try:
        if path.name.lower().endswith((".fif", ".fif.gz")):
            with lower_case_extension(path) as readable:
                montage = mne.channels.read_dig_fif(readable, verbose="error")
        else:
            with tempfile.TemporaryDirectory() as folder:
                clean = Path(folder, "electrodes" + (".txt" if suffix in _TABLES else suffix))
                lines = [line.rstrip() for line in read_text(path).splitlines() if line.strip()]
                clean.write_text("\n".join(lines) + "\n", encoding="utf-8")
                montage = mne.channels.read_custom_montage(clean, verbose="error")
    except Exception as error:  # MNE's readers raise every kind on a damaged file.
        raise ValueError(f"Cannot read the electrode file {path.name}: {error}") from error
    points = montage.get_positions()
    return dict(points["ch_pos"]) | {k: points[k] for k in _FIDUCIALS if points[k] is not None}


def _is_polar(path: Path) -> bool:
    header = read_text(path).lstrip().partition("\n")[0].lower()
    return "theta" in header and not re.search(r"\bx\b", header)


def _read_table(path: Path) -> Positions:
    """Read rows of a name and x, y and z, in the order of a header if there is one."""
    positions: Positions = {}
    columns = None
    for number, line in enumerate(read_text(path).splitlines(), 1):
        cells = split_cells(line)
        headers = [re.sub(r"[\s_]*[(\[]?(mm|cm|m)[)\]]?$", "", cell.lower()) for cell in cells]
        if {"x", "y", "z"} <= set(headers):
            axes = [headers.index(axis) for axis in "xyz"]
            others = [i for i in range(len(cells)) if i not in axes and (cells[i] or i == 0)]
            named = [headers.index(header) for header in _NAME_HEADERS if header in headers]
            columns = [*(named or others or [len(cells)])[:1], *axes]
            continue
        row = _in_order(cells, columns)
        values = [_number(cell) for cell in row[1:]]
        if line.lstrip().startswith(("#", "%", "//")) or values.count(None) == len(values):
            continue  # a title, a comment or an empty row
        if len(values) != 3 or None in values or not row[0]:
            if not positions and sum(value is not None for value in values) < 2:
                continue
            raise ValueError(
                f"Line {number} of {path.name} is not a name, x, y and z: {line.strip()!r:.60}. "
                "Correct or remove it."
            )
        if row[0] in positions and not re.match("head ?shape", row[0], re.IGNORECASE):
            raise ValueError(f"Line {number} of {path.name} repeats {row[0]!r}. Keep one of them.")
        positions[row[0]] = np.array(values, float)
    return positions


def _in_order(cells: list[str], columns: list[int] | None) -> list[str]:
    """Return a row's name, x, y and z. With no header, the name is first or last."""
    if columns:
        return [cells[column] if column < len(cells) else "" for column in columns]
    cells = [cell for cell in cells if cell]
    if len(cells) in (4, 5) and _number(cells[-1]) is None and _number(cells[0]) is not None:
        return [cells[-1], *cells[-4:-1]]
    return cells[1:] if len(cells) == 5 and cells[0].isdecimal() else cells


def _number(cell: str) -> float | None:
    try:
        return float(cell.lower().replace("n/a", "nan").replace(",", "."))
    except ValueError:
        return None


def apply_montage(recording: Any, montage: Montage, notes: Notes) -> None:
    """Give a recording's electrodes their positions, whichever way the two spell the names."""
    names = [recording.ch_names[i] for i in mne.pick_types(recording.info, eeg=True, exclude=[])]
    if not names:
        return
    known = dict(zip(_keys(list(montage.positions)), montage.positions.values(), strict=True))
    found = {n: known[key] for n, key in zip(names, _keys(names), strict=True) if key in known}
    if not found and montage.is_file and len(names) == len(montage.positions):
        recording.rename_channels(dict(zip(names, montage.positions, strict=True)))
        found = montage.positions
        notes.warn(
            f"No channel name occurs in {montage.origin}, so its rows were taken to be the "
            f"channels in order: {names[0]} is {next(iter(found))}, and so on."
        )
    if 2 * len(found) < min(len(names), len(known)):
        raise ValueError(
            f"--montage {montage.origin} has only {len(found)} of {len(names)} EEG channels: it "
            f"names {listed(montage.positions, 4)}, and the data {listed(names, 4)}. Give the "
            "montage of this cap."
        )
    frame = "unknown" if montage.fiducials else "head"
    dig = mne.channels.make_dig_montage(found, **montage.fiducials, coord_frame=frame)
    with mne.use_log_level("error"):
        recording.set_montage(None).set_montage(dig, on_missing="ignore")
    notes.add(f"The electrode positions are those of {montage.origin}.")


def _keys(names: list[str]) -> list[str]:
    """Return what two spellings of an electrode have in common."""
    sites = read_names(names).sites
    return [re.sub(r"^EEG|-REF$|[\s.]|(?<!\d)0+(?=\d)", "", sites.get(n, n).upper()) for n in names]
