"""Electrode positions from a montage's name or a lab's file, and giving them to a recording."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._head.caps import (
    Positions,
    bank_cap,
    by_number,
    matching_layout,
    numbered_caps,
    stack,
    standard_cap,
)
from .._head.channel_names import read_names
from .._head.geometry import fit_sphere, guess_unit
from .._head.registration import MIN_POSITIONS
from .._utils.notes import Notes, listed
from .._utils.tables import parse_number, read_rows, read_text
from . import bids
from .names import beside, lower_case_extension

_TABLES = (".csv", ".tsv", ".txt", ".sfp", ".xyz", ".sxyz", ".ced")
_MNE_READERS = {
    ".bvct": "read_dig_captrak",
    ".xml": "read_dig_egi",
    ".hpts": "read_dig_hpts",
    ".dat": "read_dig_dat",
}
# The axes that a format, or a coordinate system of BIDS, prescribes.
_AXES_OF_FORMAT = dict.fromkeys((".sfp", ".sxyz"), "RAS") | dict.fromkeys((".ced", ".pos"), "ALS")
_AXES_OF_SYSTEM = {
    "ALS": re.compile(r"CTF|EEGLAB(-HJ)?|4DBti|KitYokogawa|ALS", re.IGNORECASE),
    "RAS": re.compile(r"CapTrak|.*Neuromag.*|Chieti.*|(MNI|ICBM|fs).*|ACPC|.*RAS", re.IGNORECASE),
}
_DIRECTIONS = dict(zip("RASLPI", np.vstack([np.eye(3), -np.eye(3)]), strict=True))
_NAME_HEADERS = ("name", "label", "labels", "ch_name", "channel", "electrode", "site", "id")
_UNIT = re.compile(r"[\s_]*[(\[]?(mm|cm|m|deg|degrees|°)[)\]]?$")
_NOT_AN_ELECTRODE = re.compile(r"head ?shape|hsp|extra|hpi|(total|mean|sum)$", re.IGNORECASE)
_HEAD_RADIUS = 0.095
FIDUCIALS = {
    "nasion": re.compile(r"NASION|NAS|NA|NZ|FIDNZ"),
    "lpa": re.compile(r"LPA|FIDT9|LHJ|LEFT(EAR|P(RE|ERI)AURICULAR(POINT)?)?"),
    "rpa": re.compile(r"RPA|FIDT10|RHJ|RIGHT(EAR|P(RE|ERI)AURICULAR(POINT)?)?"),
}


@dataclass(frozen=True)
class Montage:
    """Named positions and fiducials, in metres, and where they came from."""

    positions: Positions
    fiducials: dict[str, Any]
    origin: str
    is_file: bool
    axes_are_known: bool = True


def read_montage(
    source: str, axes: str | None = None, system: dict[str, Any] | None = None
) -> Montage:
    """Read one of MNE's montages, or an electrode file in mm, cm or m.

    ``axes`` says where x, y and z point, as "ALS" does for anterior, left and superior.
    ``system`` holds the fields of a table's coordsystem.json, if they are already known.
    """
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
        return Montage(points["ch_pos"], {key: points[key] for key in FIDUCIALS}, name, False)

    positions, own_axes = _read_file(path, system)
    turn = _turn(axes or own_axes or "RAS")
    positions = {n: xyz @ turn for n, xyz in positions.items() if np.abs(xyz).max() < 1e9}
    fiducials = {key: positions.pop(name) for name in list(positions) if (key := fiducial(name))}
    positions = {name: xyz for name, xyz in positions.items() if np.abs(xyz).max() > 1e-9}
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
        bool(axes or own_axes),
    )


def _turn(axes: str) -> np.ndarray:
    """Return the matrix that takes rows of coordinates to right, front and up."""
    rows = [_DIRECTIONS.get(letter, np.zeros(3)) for letter in axes.upper()]
    if len(rows) != 3 or not np.linalg.det(rows):
        raise ValueError(
            f"--axes {axes} must say where x, y and z point, with one of R or L, A or P, and S "
            "or I each: RAS for right, anterior and superior."
        )
    return np.array(rows)


def _read_file(path: Path, system: dict[str, Any] | None) -> tuple[Positions, str | None]:
    """Return a file's points, and its axes if it states them."""
    suffix = path.suffix.lower()
    if suffix in _TABLES:
        positions, is_polar = read_table(path)
        landmarks, axes = _landmarks(system or _system_of(path), path)
        return landmarks | positions, "RAS" if is_polar else axes or _AXES_OF_FORMAT.get(suffix)
    if suffix == ".pos":
        return _read_polhemus_pos(path), _AXES_OF_FORMAT[suffix]
    if suffix == ".elp" and "%F" in read_text(path):
        return _read_polhemus_elp(path), None
    try:
        if suffix == ".mat":
            return _read_matlab(path)
        with mne.use_log_level("error"), warnings.catch_warnings():
            warnings.filterwarnings("error", ".*(contained no data|Empty input)")
            points = _read_with_mne(path).get_positions()
    except Exception as error:  # MNE's readers raise every kind on a damaged file.
        raise ValueError(f"Cannot read the electrode file {path.name}: {error}") from error
    fiducials = {key: points[key] for key in FIDUCIALS if points[key] is not None}
    return dict(points["ch_pos"] or {}) | fiducials, None if suffix == ".elc" else "RAS"


def _read_with_mne(path: Path) -> mne.channels.DigMontage:
    suffix = path.suffix.lower()
    with lower_case_extension(path) as readable:
        if path.name.lower().endswith((".fif", ".fif.gz")):
            # A recording's digitised points have no names, and need not be in its channels' order.
            is_recording = mne.what(readable) in ("raw", "epochs", "evoked")
            montage = is_recording and mne.io.read_info(readable).get_montage()
            return montage or mne.channels.read_dig_fif(readable)
        if suffix in _MNE_READERS:
            import defusedxml.ElementTree  # noqa: F401  MNE's CapTrak reader forgets to.

            return getattr(mne.channels, _MNE_READERS[suffix])(readable)
        # A measured head keeps its size, which tells an infant's.
        return mne.channels.read_custom_montage(readable, None if suffix == ".elc" else 0.095)


def _read_matlab(path: Path) -> tuple[Positions, str | None]:
    """Read FieldTrip's elec, EEGLAB's chanlocs or Brainstorm's Channel."""
    from pymatreader import read_mat

    for value in read_mat(path).values():
        value = value.get("elec", value) if isinstance(value, dict) else {}
        if "label" in value and (key := "elecpos" if "elecpos" in value else "chanpos") in value:
            names, points, axes = value["label"], value[key], None
        elif {"labels", "X", "Y", "Z"} <= set(value):
            names, points, axes = value["labels"], zip(*map(value.get, "XYZ"), strict=True), "ALS"
        elif {"Name", "Loc"} <= set(value):
            names, points, axes = value["Name"], value["Loc"], "ALS"
        else:
            continue
        rows = zip(names, (np.array(point, float) for point in points), strict=True)
        return {name: xyz for name, xyz in rows if xyz.shape == (3,)}, axes
    raise ValueError("it holds no elec, chanlocs or Channel structure")


def _system_of(path: Path) -> dict[str, Any]:
    """Return the fields of the coordsystem.json that belongs to an electrodes.tsv."""
    if (name := bids.Name.of(path)).suffix == "electrodes":
        return bids.coordinate_system(path, name.entities.get("space"), False)
    sidecar = beside(path, re.sub(r"(?i)electrodes\.tsv$", "coordsystem.json", path.name))
    return bids.read_json(sidecar) if sidecar != path and sidecar.is_file() else {}


def _landmarks(fields: dict[str, Any], path: Path) -> tuple[Positions, str | None]:
    """Return the fiducials and the axes that a coordsystem.json states."""
    try:
        system, unit = fields.get("EEGCoordinateSystem", ""), fields.get("EEGCoordinateUnits")
        axes = next(
            (a for a, names in _AXES_OF_SYSTEM.items() if names.fullmatch(system.strip(" ."))), None
        )
        landmarks = {
            name: np.array(xyz, float).reshape(3)
            for kind in ("Fiducials", "AnatomicalLandmark")
            if fields.get(f"{kind}CoordinateSystem", system) == system
            and fields.get(f"{kind}CoordinateUnits", unit) == unit
            for name, xyz in fields.get(f"{kind}Coordinates", {}).items()
            if fiducial(name)
        }
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(
            f"Cannot read the coordsystem.json of {path.name}: {error}. Correct it."
        ) from error
    return landmarks, axes


def fiducial(name: str) -> str | None:
    """Return "nasion", "lpa" or "rpa" if a name is a spelling of one."""
    letters = re.sub(r"[\W_]", "", name.upper())
    return next((key for key, spelling in FIDUCIALS.items() if spelling.fullmatch(letters)), None)


def read_table(path: Path) -> tuple[Positions, bool]:
    """Read rows of a name and x, y and z, or theta and phi. Tell whether they were angles."""
    positions: Positions = {}
    columns, is_polar = None, False
    for number, cells in read_rows(path):
        line = " ".join(cells).strip()
        if header := _header(cells):
            columns, is_polar = header, len(header) == 3
            continue
        row = _in_order(cells, columns)
        values = [parse_number(cell) for cell in row[1:]]
        if line.startswith(("#", "%", "//")) or values.count(None) == len(values):
            continue  # a title, a comment or an empty row
        if len(values) != 3 - is_polar or None in values or not row[0]:
            if not positions and sum(value is not None for value in values) < 2 - is_polar:
                continue
            wanted = "theta and phi" if is_polar else "x, y and z"
            raise ValueError(
                f"Line {number} of {path.name} is not a name, {wanted}: {line!r:.60}. "
                "Correct or remove it."
            )
        if _NOT_AN_ELECTRODE.match(row[0]):
            continue
        # Digitisers take the fiducials again at the end, as a check.
        if row[0] in positions and not fiducial(row[0]):
            raise ValueError(f"Line {number} of {path.name} repeats {row[0]!r}. Keep one of them.")
        point = np.array(values, float)
        positions.setdefault(row[0], _on_sphere(point) if is_polar else point)
    return positions, is_polar


def _header(cells: list[str]) -> list[int] | None:
    """Return the columns of the name and the coordinates, if these cells are a header."""
    headers = [_UNIT.sub("", cell[:40].lower().lstrip("#% ")) for cell in cells]
    for axes in (("x", "y", "z"), ("theta", "phi")):
        if set(axes) <= set(headers):
            found = [headers.index(axis) for axis in axes]
            others = [i for i in range(len(cells)) if i not in found and (cells[i] or i == 0)]
            named = [headers.index(header) for header in _NAME_HEADERS if header in headers]
            return [*(named or others or [len(cells)])[:1], *found]
    return None


def _in_order(cells: list[str], columns: list[int] | None) -> list[str]:
    """Return a row's name and coordinates. With no header, the name is first or last."""
    if columns:
        return [cells[column] if column < len(cells) else "" for column in columns]
    cells = [cell for cell in cells if cell]
    last_is_name = len(cells) in (4, 5) and parse_number(cells[-1]) is None
    if last_is_name and parse_number(cells[0]) is not None:
        return [cells[-1], *cells[-4:-1]]
    return cells[1:] if len(cells) == 5 and cells[0].isdecimal() else cells


def _on_sphere(angles: np.ndarray) -> np.ndarray:
    """Place BESA's and EasyCap's angles: theta from the vertex, phi from the right ear."""
    theta, phi = np.deg2rad(np.where(np.isfinite(angles), angles, np.nan))
    across = np.sin(theta)
    return _HEAD_RADIUS * np.array([across * np.cos(phi), across * np.sin(phi), np.cos(theta)])


def _read_polhemus_pos(path: Path) -> Positions:
    """Read a table whose rows with a number and no name trace the head's shape."""
    positions = read_table(path)[0]
    named = {name: xyz for name, xyz in positions.items() if not name.isdecimal()}
    return named if any(not fiducial(name) for name in named) else positions


def _read_polhemus_elp(path: Path) -> Positions:
    """Read three "%F x y z" lines, and the position that follows each "%N name" line."""
    positions: Positions = {}
    name, marks = "", iter(FIDUCIALS)
    for line in read_text(path).splitlines():
        tag, *rest = line.split() or [""]
        if tag == "%N":
            name = " ".join(rest)
            continue
        values = [parse_number(cell) for cell in (rest if tag == "%F" else [tag, *rest])]
        if len(values) == 3 and None not in values:
            name = next(marks, "") if tag == "%F" else name
            if name:
                positions[name], name = np.array(values, float), ""
    return positions


def apply_montage(recording: Any, montage: Montage, notes: Notes) -> None:
    """Give a recording's electrodes their positions, whichever way the two spell the names."""
    names = [recording.ch_names[i] for i in mne.pick_types(recording.info, eeg=True, exclude=[])]
    if not names:
        return
    if len(read_names(names).pairs) > len(names) / 2:
        notes.warn(f"{montage.origin} was not used: bipolar channels are placed by their names.")
        return
    if not montage.is_file:
        names = _check_cap(recording, names, montage.origin, notes)
    found = _match(recording, names, montage, notes)
    named = len(read_names(list(found)).sites) >= MIN_POSITIONS
    if not (montage.axes_are_known or montage.fiducials or named or matching_layout(found)):
        notes.warn(
            f"{montage.origin} has no fiducials and does not state its axes. They were taken as "
            "right, front and up; if the nose is elsewhere, the sources are wrong. Add rows for "
            "the nasion, LPA and RPA, or give --axes."
        )
    frame = "unknown" if montage.fiducials else "head"
    dig = mne.channels.make_dig_montage(found, **montage.fiducials, coord_frame=frame)
    with mne.use_log_level("error"):
        recording.set_montage(None).set_montage(dig, on_missing="ignore")
    notes.add(f"The electrode positions are those of {montage.origin}.")


def _check_cap(recording: Any, names: list[str], cap: str, notes: Notes) -> list[str]:
    """Refuse a larger cap that shares the channels' numbers, and name BioSemi's sockets."""
    banks = bank_cap(names)
    if banks and banks[0] == cap:
        # An external electrode may bear the name of one of the cap's sites.
        taken = [name for name in names if name in banks[1].values() and name not in banks[1]]
        renamed = banks[1] | {name: f"AUX {name}" for name in taken}
        recording.rename_channels(renamed)
        notes.add(f"BioSemi's socket labels were read as the sites of {cap}: A1 is Fp1, and so on.")
        return [renamed.get(name, name) for name in names]
    if cap in numbered_caps():
        own = set(map(by_number, standard_cap(cap)[0]))
        used = own & set(map(by_number, names))
        smaller = [
            other
            for other in numbered_caps()
            if other[:3] == cap[:3]
            and len(standard_cap(other)[0]) < 0.9 * len(own)
            and 0.9 * len(standard_cap(other)[0]) < len(used)
            and used <= set(map(by_number, standard_cap(other)[0]))
        ]
        if smaller := [banks[0]] if banks else smaller:
            raise ValueError(
                f"--montage {cap} has {len(own)} electrodes, but the channels are those of "
                f"{' or '.join(smaller)}, where the same labels lie elsewhere. Give the montage "
                "of this cap, or its positions in a file."
            )
    return names


def _match(recording: Any, names: list[str], montage: Montage, notes: Notes) -> Positions:
    rows = list(montage.positions)
    ours, theirs = _keys(names), _keys(rows)
    known = dict(zip(theirs, montage.positions.values(), strict=True))
    found = {name: known[key] for name, key in zip(names, ours, strict=True) if key in known}
    if ("0" in ours) != ("0" in theirs) and all(map(str.isdecimal, ours + theirs)):
        found = {}  # One counts from 0 and the other from 1.
    # Only what has no names of its own can be matched by order.
    unnamed, unnamed_rows = (all(map(str.isdecimal, keys)) for keys in (ours, theirs))
    if not found and montage.is_file and len(names) == len(rows) and (unnamed or unnamed_rows):
        notes.warn(
            f"No channel name occurs in {montage.origin}, so its rows were taken to be the "
            f"channels in order: {names[0]} is {rows[0]}, and so on."
        )
        if unnamed:
            recording.rename_channels(dict(zip(names, rows, strict=True)))
        return dict(zip(rows if unnamed else names, montage.positions.values(), strict=True))
    if 2 * len(found) < min(len(names), len(known)):
        raise ValueError(
            f"--montage {montage.origin} has only {len(found)} of {len(names)} EEG channels: it "
            f"names {listed(rows, 4)}, and the data {listed(names, 4)}. Give the montage of this "
            "cap, with the data's names."
        )
    return found


def _keys(names: list[str]) -> list[str]:
    """Return what two spellings of an electrode have in common."""
    sites = read_names(names).sites | dict.fromkeys(("VREF", "Vertex Reference"), "Cz")
    return [by_number(sites.get(name, name)) for name in names]
