"""Opening a recording of any format that MNE reads, with its sidecars and its montage."""

import glob
import gzip
import re
import struct
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeAlias

import mne
import numpy as np
from mne.io.constants import FIFF

from .._head.channel_names import spellings
from .._prepare.channels import USABLE
from .._utils.notes import Notes
from . import bids, sidecars
from .montage import apply_montage
from .names import beside, lower_case_extension
from .trials import Continuous, Plan, parts_of
from .vendors import (
    brainvision_header,
    read_brainvision,
    read_ctf,
    read_edf,
    read_eeglab,
    read_fieldtrip,
    read_mff,
    read_nihon,
    read_persyst,
)

Contents: TypeAlias = list[mne.Evoked] | mne.BaseEpochs | Continuous

_HEADERS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".dat": ".vhdr", ".seg": ".vhdr", ".avg": ".vhdr"}
_HEADERS |= {".fdt": ".set"}
_CURRY = (".cdt", ".dap", ".rs3", ".cef", ".dpa")
_PACKAGES = {".mff": "mffpy", ".mefd": "pymef"} | dict.fromkeys(_CURRY, "curryreader")
_READERS = {".ds": read_ctf, ".set": read_eeglab, ".mff": read_mff}
_READERS |= {".eeg": read_nihon, ".lay": read_persyst}
_FOLDERS = (".ds", ".mff", ".mefd")
_ANY_CASE = (".edf", ".bdf", ".gdf", ".vhdr", ".fif", ".cnt", ".eeg", ".lay", ".mat", ".raw")


def header_of(path: Path) -> Path:
    """Return the file that opens the recording of which this is a part."""
    header = _HEADERS.get(path.suffix.lower())
    return found if header and (found := beside(path, path.stem + header)).exists() else path


def is_recording(path: Path) -> bool:
    """Tell whether a path is a file or folder of data, and not one that shares a name by chance."""
    if path.is_dir():
        return path.suffix.lower() in _FOLDERS or any(path.glob("*,rf*"))
    return path.is_file() and (bool(path.suffix) or ",rf" in path.name)


def companions(path: Path) -> list[Path]:
    """Return a file and those that may be read with it: data, marks, splits, a folder's parts."""
    if path.is_dir():
        return list(path.rglob("*"))
    stem = re.sub(r"(_split-\d+.*|_?electrodes)$", "", path.name.partition(".")[0])
    files = [path, *path.parent.glob(f"{glob.escape(path.name.partition('.')[0])}[.-]*")]
    for pattern in ("_split-*", "*coordsystem.json"):
        files += path.parent.glob(glob.escape(stem) + pattern)
    if ",rf" in path.name:
        files += [path.with_name("config"), path.with_name("hs_file")]
    # A header may name files of another name.
    if (header := header_of(path)).suffix.lower() == ".vhdr":
        with suppress(OSError, ValueError):  # Reading it will say what is wrong.
            named = brainvision_header(header)
            files += [
                path.parent / named[key] for key in ("datafile", "markerfile") if key in named
            ]
    elif header.suffix.lower() == ".set":
        files += [fdt for fdt in path.parent.glob("*.fdt") if header_of(fdt) == fdt]
    return files


def open_runs(paths: Sequence[Path], plan: Plan, notes: Notes) -> list[Contents]:
    """Open the runs of one subject. A copy of an earlier one is left out."""
    opened: dict[Path, Contents] = {}
    for path in paths:
        contents = _open(path, plan, notes)
        if twin := next((p for p, other in opened.items() if _is_copy(contents, other)), None):
            notes.warn(f"{path.name} was not used, as it holds the same data as {twin.name}.")
        else:
            opened[path] = contents
    return list(opened.values())


def _is_copy(one: Any, other: Any) -> bool:
    """Tell whether two runs are the same signal, but for rounding and a format's padding."""
    if type(one) is not type(other) or isinstance(one, list):
        return False
    infos = [parts_of(run)[0].info for run in (one, other)]
    rows = mne.pick_types(infos[0], meg=True, eeg=True, ref_meg=False)
    names = [infos[0].ch_names[row] for row in rows if infos[0].ch_names[row] in infos[1].ch_names]
    second = round(infos[0]["sfreq"])
    if not names:
        return False
    if isinstance(one, Continuous):
        middle = one.raw.n_times // 2
        if abs(one.raw.n_times - other.raw.n_times) > min(second, middle - second):
            return False
        a, b = (np.diff(run.get(names, middle, middle + second)) for run in (one, other))
    else:
        a, b = (np.diff(run.get_data(names, item=[0, len(run) - 1])) for run in (one, other))
    return a.shape == b.shape and bool(np.linalg.norm(a - b) < 0.1 * np.linalg.norm(a))


def _open(path: Path, plan: Plan, notes: Notes) -> Contents:
    """Open a file, with its sidecars and its montage."""
    channels, events = (bids.sidecar(path, suffix) for suffix in ("channels", "events"))
    contents = read_recording(path, notes, plan.unit or sidecars.stated_unit(channels))
    if not (parts := parts_of(contents)):
        raise ValueError("The file holds only standard errors. Give one with averages.")
    if channels:
        sidecars.apply_channels(contents, channels, notes)
    if events and isinstance(contents, Continuous):
        sidecars.apply_events(contents, events, plan.event_column, notes)
    elif plan.event_column:
        raise ValueError(f"--event-column is for raw data with an events.tsv, unlike {path.name}.")
    elif events:
        notes.add(f"{events.name} was not used, as the file is already cut.")
    if not (types := set(parts[0].get_channel_types())) & {*USABLE, "csd"}:
        raise ValueError(f"The file has no EEG or MEG channels, only {', '.join(types)}.")
    # With MEG, the electrodes are in the recording's own head frame already.
    has_own = bool(types & {"mag", "grad"}) or "eeg" not in types
    if montage := plan.montage or (None if has_own else sidecars.sidecar_montage(path, plan.axes)):
        for part in parts:
            apply_montage(part, montage, notes)
    for part in parts if plan.sensors else ():
        if renamed := spellings(part.ch_names, plan.sensors):
            part.rename_channels(renamed)
            pairs = ", ".join(f"{old} as {new}" for old, new in renamed.items())
            notes.add(f"Channel names were matched to the forward's: {pairs}.")
    return contents


def read_recording(path: Path, notes: Notes, unit: str | None = None) -> Contents:
    """Return a file's averages or epochs, loaded, or its continuous data, not loaded."""
    if path.is_symlink() and not path.exists():
        raise FileNotFoundError(
            f"{path} is a link to a file that is not there. Fetch it, as with datalad get."
        )
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    if path.is_file() and not path.stat().st_size:
        raise ValueError(f"{path.name} is empty. Copy it again from its origin.")
    try:
        return _read_in_any_case(header_of(path), unit, notes)
    except (ImportError, MemoryError) as error:
        raise ValueError(f"Cannot read {path.name}: {error}") from error
    except Exception as error:  # MNE's readers raise every kind on a damaged file.
        reason = " ".join(str(error).split()) or type(error).__name__
        raise ValueError(
            f"Cannot read {path.name}: {reason.rstrip('.')}. Give a whole evoked, epochs or raw "
            "file of a format that MNE reads."
        ) from error


def _need(package: str) -> None:
    if find_spec(package) is None:
        raise ImportError(
            f"its format needs the package {package}. Install it: python -m pip install {package}"
        )


def _read_in_any_case(path: Path, unit: str | None, notes: Notes) -> Contents:
    if path.suffix.lower() in (path.suffix, *_ANY_CASE):
        return _read(path, unit, notes)
    parts = path.parent.glob(f"{glob.escape(path.name.partition('.')[0])}.*")
    with lower_case_extension(path, *parts) as readable:
        contents = _read(readable, unit, notes)
        if isinstance(contents, Continuous) and readable.parent != path.parent:
            contents.raw.load_data(verbose="error")  # The copy is about to go.
    return contents


def _read(path: Path, unit: str | None, notes: Notes) -> Contents:
    if path.is_dir() and path.suffix not in _FOLDERS:  # BIDS keeps a BTi recording in a folder.
        path = next(iter(sorted(path.glob("*,rf*"))), path)
    if path.name.lower().endswith((".fif", ".fif.gz")):
        return _read_fif(path, notes)
    suffix = path.suffix.lower()
    if suffix == ".vhdr":
        return read_brainvision(path, notes)
    if suffix == ".dat" and path.with_suffix(".dap").exists():
        path, suffix = path.with_suffix(".dap"), ".dap"
    if suffix in _PACKAGES:
        _need(_PACKAGES[suffix])
    if suffix in _READERS:
        return _READERS[suffix](path)
    if suffix in (".edf", ".bdf"):
        return read_edf(path, unit, notes)
    if suffix == ".mat":
        return read_fieldtrip(path, unit, notes)
    if suffix in (".avr", ".mul"):
        return [mne.read_evoked_besa(path)]
    if suffix == ".cnt":
        opened = _read_cnt(path, notes)
    elif suffix == ".raw":
        opened = mne.io.read_raw_egi(path)
    elif ",rf" in path.name:
        shape = path.with_name("hs_file")
        opened = mne.io.read_raw_bti(
            path, path.with_name("config"), shape if shape.exists() else None
        )
    else:
        opened = mne.io.read_raw(path)
    return opened.load_data() if isinstance(opened, mne.BaseEpochs) else Continuous(opened)


def _read_fif(path: Path, notes: Notes) -> Contents:
    is_whole, kind = _is_whole_fif(path), mne.what(path)
    if kind == "raw":
        if not is_whole:
            notes.warn(f"{path.name} is truncated. What it still holds was used.")
        return Continuous(mne.io.read_raw_fif(path, verbose="error"))
    if not is_whole:
        raise ValueError("it is truncated")
    if kind == "evoked" and (evokeds := mne.read_evokeds(path, verbose="error")):
        return [evoked for evoked in evokeds if evoked.kind == "average"]
    if kind in ("epochs", "evoked"):  # Epochs that cannot be read pass for a file of no averages.
        return mne.read_epochs(path, verbose="error")
    is_shielded = False
    with suppress(ValueError, OSError):
        is_shielded = mne.io.read_raw_fif(path, "yes", verbose="error").info.get("maxshield")
    if is_shielded:
        raise ValueError("it was recorded with active shielding; run MaxFilter first")
    raise ValueError("it is damaged" if kind == "unknown" else f"it is a {kind} file")


def _is_whole_fif(path: Path) -> bool:
    """Tell whether a FIF file closes every block that it opens. MNE reads some that do not."""
    depths = [0]
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            while len(tag := file.read(16)) == 16:
                (kind, _, size, following), start = struct.unpack(">4i", tag), file.tell()
                if size < 0 or (start == 16 and kind != FIFF.FIFF_FILE_ID):
                    raise ValueError("it is damaged, or not a FIF file")
                if kind in (FIFF.FIFF_BLOCK_START, FIFF.FIFF_BLOCK_END):
                    depths.append(depths[-1] + (1 if kind == FIFF.FIFF_BLOCK_START else -1))
                if following < 0:
                    break
                file.seek(max(following, start + size))
    except EOFError:
        return False
    return len(depths) > 1 and depths[-1] == 0


def _read_cnt(path: Path, notes: Notes) -> mne.io.BaseRaw:
    """Read either of the two formats that share this extension."""
    with path.open("rb") as file:
        if file.read(4) in (b"RIFF", b"RF64"):
            _need("antio")
            return mne.io.read_raw_ant(path)
    try:
        raw = mne.io.read_raw_cnt(path, verbose="error")
    except RuntimeError:  # The header does not give the size of a sample.
        raw = mne.io.read_raw_cnt(path, data_format="int16", verbose="error")
        # Read as 16 bits, a 32-bit file has other channels in every second sample.
        data, bits = raw.get_data(stop=min(raw.n_times, 2000)), 16
        steps = [np.abs(data[:, lag:] - data[:, :-lag]).mean() for lag in (1, 2)]
        if steps[0] > 1.5 * steps[1]:
            raw, bits = mne.io.read_raw_cnt(path, data_format="int32", verbose="error"), 32
        notes.add(f"The header gives no sample size. The signal is smooth as {bits}-bit samples.")
    return raw.set_montage(None)  # Its positions are those of the traces on the screen.
