"""What a BIDS recording's events, channels and electrodes tables say about it."""

import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from .._head.channel_names import read_names, spellings
from .._prepare.channels import USABLE
from .._prepare.segments import is_bad, is_splice
from .._solvers.types import FloatArray
from .._utils.notes import Notes, listed
from .._utils.tables import column_name, parse_column, read_columns
from . import bids
from .montage import Montage, read_montage, read_table
from .names import letters, squeezed
from .trials import Continuous, parts_of
from .vendors import VOLTS, read_unit

if TYPE_CHECKING:
    import pandas as pd

_TYPES = {"EEG": "eeg", "TRIG": "stim", "ECG": "ecg", "EMG": "emg", "SEEG": "seeg", "ECOG": "ecog"}
_TYPES |= {"DBS": "dbs"} | dict.fromkeys(("EOG", "HEOG", "VEOG"), "eog")
_ABSENT = ("", "n/a")
_NAMING = ("trial_type", "stim_type", "value")
_TIMING = ("onset", "duration", "sample", "response_time")
_MAX_LEVELS = 12  # A column with more values counts trials or names stimuli.


def sidecar_montage(path: Path, axes: str | None) -> Montage | None:
    """Return the positions of a recording's best electrodes table that has any."""
    for table, system in bids.electrode_tables(path):
        points = list(read_table(table)[0].values())
        if not points or np.nan_to_num(points).any():
            return read_montage(str(table), axes, system)
    return None


def stated_unit(path: Path | None) -> str | None:
    """Return the unit that a channels table gives to all EEG channels, if it is one of volts."""
    table = read_columns(path, "name") if path else None
    if table is None or not {"type", "units"} <= set(table):
        return None
    volts = {read_unit(text) for text in table["units"][table["type"].map(_keyword) == "eeg"]}
    return next((unit for unit in VOLTS if volts == {VOLTS[unit]}), None)


def _keyword(cell: str) -> str:
    return cell.lower().rstrip(".")


def apply_channels(contents: Any, path: Path, notes: Notes) -> None:
    """Give a recording the names, types, unit and bad channels of its table."""
    table = read_columns(path, "name")
    for part in parts_of(contents):
        _apply_channels(part, table[table["name"] != ""], path, notes)
    if (unit := stated_unit(path)) not in (None, "uV"):
        _apply_unit(contents, unit, path, notes)


def _apply_channels(recording: Any, table: "pd.DataFrame", path: Path, notes: Notes) -> None:
    _rename_sockets(recording, table, path, notes)
    spelling = {squeezed(name): name for name in recording.ch_names}
    by_site = spellings(list(table["name"]), recording.ch_names)
    own_type = dict(zip(recording.ch_names, recording.get_channel_types(), strict=True))
    types, bads, strangers = {}, [], []
    for number, row in table.to_dict("index").items():
        name = row["name"]
        name = name if name in own_type else spelling.get(squeezed(name), by_site.get(name))
        status, kind = _keyword(row.get("status", "")), _keyword(row.get("type", ""))
        if status not in ("good", "bad", *_ABSENT):
            raise ValueError(
                f"Line {number} of {path.name} has the status {row['status']!r:.40}. Write good, "
                "bad or n/a."
            )
        if name is None:
            strangers += [row["name"]] * (kind != "trig")
            continue
        bads += [name] * (status == "bad")
        if kind not in _ABSENT and own_type[name] in ("eeg", "misc"):
            types[name] = _TYPES.get(kind.upper(), "misc")
        is_eeg = types.get(name, own_type[name]) == "eeg" and status != "bad"
        if is_eeg and _is_density(row.get("units", "")):
            raise ValueError(
                f"{path.name} gives {name} in {row['units']!r:.20}, so the data are current source "
                "density (CSD), which no head model predicts. Use the EEG as it was before."
            )
    if strangers:
        notes.warn(f"{path.name} names channels that the recording lacks: {listed(strangers)}.")
    if {*USABLE} & {*own_type.values()} and not {*USABLE} & {*(own_type | types).values()}:
        raise ValueError(
            f"{path.name} gives no channel the type EEG, only {listed(table['type'].unique())}. "
            "Write EEG in its type column for the scalp electrodes."
        )
    recording.set_channel_types(types, on_unit_change="ignore", verbose="error")
    recording.info["bads"] = list(dict.fromkeys([*recording.info["bads"], *bads]))
    marked = f"It marks as bad: {', '.join(bads)}." if bads else "It marks none as bad."
    notes.add(f"The channels' types are those of {path.name}. {marked}")


def _rename_sockets(recording: Any, table: "pd.DataFrame", path: Path, notes: Notes) -> None:
    """Name the channels after the table's rows, in order, if only the table has their sites."""
    ours, theirs = list(recording.ch_names), list(table["name"])
    if len(ours) != len(theirs):  # Either may lack the trigger lines.
        kinds = table["type"].map(_keyword) if "type" in table else [""] * len(table)
        ours = [n for n, t in zip(ours, recording.get_channel_types(), strict=True) if t != "stim"]
        theirs = [name for name, kind in zip(theirs, kinds, strict=True) if kind != "trig"]
    n_own, n_stated = (len(read_names(names).sites) for names in (ours, theirs))
    if len(ours) == len(theirs) == len(set(theirs)) and 4 * n_own < len(ours) < 2 * n_stated:
        recording.rename_channels(dict(zip(ours, theirs, strict=True)))
        notes.add(
            f"The recording does not name its channels' sites, so they are those of {path.name}, "
            f"in order: {ours[0]} is {theirs[0]}, and so on."
        )


def _apply_unit(contents: Any, unit: str, path: Path, notes: Notes) -> None:
    """Take numbers that were read as µV in the table's unit, if only then they look like EEG."""
    parts, factor = parts_of(contents), VOLTS[unit] / VOLTS["uV"]
    eeg = [parts[0].ch_names[row] for row in mne.pick_types(parts[0].info, eeg=True)]
    if not eeg:
        return
    is_raw = isinstance(contents, Continuous)
    data = contents.middle_second(eeg) if is_raw else parts[0].get_data(eeg)
    if _looks_like_eeg(data) or not _looks_like_eeg(factor * data):
        return
    notes.warn(f"The EEG is not of the size of µV, so it was taken as {unit}, as {path.name} says.")
    if is_raw:
        scale = np.where(np.equal(parts[0].get_channel_types(), "eeg"), factor, 1.0)
        contents.scale = scale if contents.scale is None else scale * contents.scale
    for part in () if is_raw else parts:
        part.apply_function(lambda row: factor * row, picks=eeg)


def _is_density(text: str) -> bool:
    """Tell whether a unit is a voltage per area, as that of current source density is."""
    return re.search(r"v\w*\s*(/\s*[cm]?m\W*2|[ *.·][cm]?m\W*-2)", text, re.IGNORECASE) is not None


def _looks_like_eeg(volts: FloatArray) -> bool:
    """Tell whether a short signal is of the size of EEG."""
    return bool(2e-7 < np.median(np.std(np.nan_to_num(volts), axis=-1)) < 2e-4)


def names_event(path: Path, name: str) -> bool:
    """Tell whether a recording's events table has events of this name."""
    try:
        table = read_columns(events, "onset") if (events := bids.sidecar(path, "events")) else {}
    except (ValueError, OSError):  # Its subject will fail, and say why.
        return False
    return any(squeezed(name) in map(squeezed, table[key]) for key in _NAMING if key in table)


def apply_events(run: Continuous, path: Path, column: str | None, notes: Notes) -> None:
    """Name events by ``column``, or by their trial_type or else value. Either selects them."""
    raw, sfreq, table = run.raw, run.raw.info["sfreq"], read_columns(path, "onset")
    if len(table) and re.fullmatch(r"[(\[]?(s|secs?|seconds|-|)[)\]]?", table["onset"].iloc[0]):
        table = table.iloc[1:]  # a row of units
    onsets, durations = (_seconds(table, key, path) for key in ("onset", "duration"))
    if "sample" in table:
        onsets = _exact_onsets(onsets, table, sfreq, path, notes)
    cells = {key: _labels(table[key]) for key in table if key not in _TIMING}
    naming = [key for key in _NAMING if any(cells.get(key, ()))]
    if column:
        if (key := column_name(column)) not in cells:
            raise ValueError(
                f"{path.name} has no column {column!r} of names. Give --event-column one of "
                f"{listed(cells, 20)}."
            )
        naming = [key]
    for key in naming:
        cells[key] = _respelled(cells[key], path, notes)
    marks, details, rows_of = [], defaultdict(list), defaultdict(list)
    for row in np.flatnonzero(~np.isnan(onsets)).tolist():
        labels = [cells[key][row] for key in naming if cells[key][row]] if naming else ["event"]
        # A bad span or a splice stays one, whichever column names the events.
        kinds = [cells[key][row] for key in _NAMING[:1] if key in cells]
        if labels := [kind for kind in kinds if is_bad(kind) or is_splice(kind)] or labels:
            marks.append((onsets[row], max(0, np.nan_to_num(durations[row])), labels[0]))
            rows_of[labels[0]].append(row)
        if len(labels) > 1:
            details["/".join(labels)].append(onsets[row])
        for label in () if naming else {own[row] for own in cells.values()} - {""}:
            details[label].append(onsets[row])  # Any column may hold the names that are asked for.
    outside = sum(not 0 <= onset * sfreq <= raw.n_times for onset, _, _ in marks)
    if outside > len(marks) / 2:
        raise ValueError(
            f"{outside} of the {len(marks)} onsets in {path.name} lie outside the recording's "
            f"{raw.n_times / sfreq:.0f} s. Give them in seconds, not in samples or ms."
        )
    if not marks:
        (notes.warn if len(table) else notes.add)(
            f"{path.name} has no event with an onset and a name, so the recording's own were used."
        )
        return
    if len(marks) < len(table):
        notes.add(f"{len(table) - len(marks)} rows of {path.name} have no onset or no name.")
    if outside:
        notes.warn(f"{outside} onsets in {path.name} lie outside the recording.")
    own = [(a / sfreq, (b - a) / sfreq, t) for t, a, b in run.marks() if is_bad(t) or is_splice(t)]
    # A bad span may begin before the recording does; MNE crops it.
    raw.set_annotations(mne.Annotations(*zip(*marks, *own, strict=True)), emit_warning=False)
    run.details = {
        name: np.round(sfreq * np.clip(times, -1, raw.n_times)).astype(int)
        for name, times in details.items()
    }
    if not column:
        run.pooled = {name: _levels(cells, rows) for name, rows in rows_of.items()}
    notes.add(f"The events are those of {path.name}.")


def _seconds(table: "pd.DataFrame", key: str, path: Path) -> FloatArray:
    values = parse_column(list(table[key])) if key in table else [np.nan] * len(table)
    for number, value in zip(table.index, values, strict=True):
        if value is None or np.isinf(value):
            raise ValueError(
                f"Line {number} of {path.name} has the {key} {table[key][number]!r:.40}. Give "
                "seconds, or n/a."
            )
    return np.array(values, float)


def _exact_onsets(
    onsets: FloatArray, table: "pd.DataFrame", sfreq: float, path: Path, notes: Notes
) -> FloatArray:
    """Return the times of the sample column if the onsets are those, rounded. Or the onsets."""
    exact = np.array(parse_column(list(table["sample"]), are_whole=True), float) / sfreq
    known = np.isfinite(exact)
    gaps = (exact - onsets)[known & ~np.isnan(onsets)]
    if len(gaps) and (gap := np.abs(gaps).max()) > 1.51 / sfreq:  # Some count samples from 1.
        steps = 10.0 ** -np.arange(7)
        is_step = [np.nanmax(np.abs(onsets / s - np.round(onsets / s))) < 1e-6 for s in steps]
        is_rounded = gap < steps[is_step].max(initial=0) + 1 / sfreq and np.ptp(gaps) > 1 / sfreq
        used = "The onsets are rounded, so sample" if is_rounded else "Check them; onset"
        notes.warn(
            f"The onset and sample columns of {path.name} differ by up to {gap:.3g} s. {used} was "
            "used."
        )
        return np.where(known, exact, onsets) if is_rounded else onsets
    return onsets


def _labels(column: "pd.Series") -> list[str]:
    """Return a column's names: none for n/a, and a code as it was before a spreadsheet saved it."""
    numbers = parse_column(list(column))
    return [
        f"{number:.0f}"
        if number is not None and number.is_integer() and re.search(r"[ ,.]|e[+-]", cell.lower())
        else cell * (cell.lower() not in _ABSENT)
        for cell, number in zip(column, numbers, strict=True)
    ]


def _respelled(labels: list[str], path: Path, notes: Notes) -> list[str]:
    """Count a rare "Target" or "target." as the "target" that the other rows have."""
    counts = Counter(labels)
    usual = {letters(label): label for label, _ in reversed(counts.most_common())}
    slips = {
        label: common
        for label, count in counts.items()
        if len(letters(label)) > 1 and 4 * count <= counts[common := usual[letters(label)]]
    }
    for label, common in slips.items():
        notes.add(f"{counts[label]} {label!r} event(s) of {path.name} were counted as {common!r}.")
    return [slips.get(label, label) for label in labels]


def _levels(cells: dict[str, list[str]], rows: list[int]) -> dict[str, list[str]]:
    """Return the columns in which some events differ as conditions do, with their values."""
    found = {}
    for key, labels in cells.items():
        counts = Counter(labels[row] for row in rows if labels[row])
        most = len(rows) if key == "value" else min(_MAX_LEVELS, len(rows) / 2)
        if 1 < len(counts) <= most:
            found[key] = sorted(counts, key=lambda label: (len(label), label))
    return found
