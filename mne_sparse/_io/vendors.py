"""Other programs' files, of which MNE's readers miss the units, pauses, trials or flags."""

import re
import struct
import tempfile
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

import mne
import numpy as np

from .._head.channel_names import read_names
from .._prepare.segments import is_bad, is_splice, marks
from .._solvers.types import FloatArray
from .._utils.notes import Notes
from .._utils.tables import read_text
from .events import read_runs
from .names import beside, lower_case_extension
from .trials import REJECTED, Continuous

VOLTS = {"V": 1.0, "mV": 1e-3, "uV": 1e-6, "nV": 1e-9}
_PREFIXES = {"V": "", "mV": "m|milli", "nV": "n|nano", "uV": r"u|micro|mu|mc|[^\x00-\x7f]{1,3}|\?"}
_MNE_KNOWS = {"µV": 1e-6, "\x83\xcaV": 1e-6, "uV": 1e-6, "mV": 1e-3}  # It takes others as volts.
_NEW_EPOCH = 1 << 16  # on BioSemi's status line, once the recording is resumed

_EEGLAB_FLAGS = "(ica)?rej(manual|jp|kurt|thresh|const|freq|global)"

_DAY = 86_400  # seconds; Persyst's clock starts again at midnight
_CLOCK_STEP = 1.0  # seconds; it may be written without fractions
# MNE's reader needs these, of which an anonymised file has none. No fit uses them.
_NOBODY = ["Sex=", "Hand=", "BirthDate=01/01/00", "TestDate=01/01/2000", "TestTime=00:00:00"]


def read_unit(text: str) -> float | None:
    """Return the volts in a unit, whatever its case and however its µ was encoded."""
    for unit, prefix in _PREFIXES.items():
        if re.fullmatch(rf"({prefix}) ?v(olts?)?", text.strip(" \0").lower()):
            return VOLTS[unit]
    return None


def missing_unit(data: FloatArray, unit: str | None, notes: Notes) -> float:
    """Return the volts in the unit that the user gave, or else in which the data look like EEG."""
    if unit is None:
        size = np.nanmedian(np.nanstd(data, axis=-1))
        unit = "uV" if size > 0.2 else "mV" if size > 3e-4 else "V"
        notes.warn(
            f"The file does not state its unit. By the signal's size it was taken as {unit}; if "
            "that is wrong, so are the moments. Give --unit."
        )
    return VOLTS[unit]


@dataclass(frozen=True)
class _Header:
    is_discontinuous: bool
    record_seconds: float
    labels: list[str]
    units: list[str]
    n_samples: list[int]


def read_edf(path: Path, unit: str | None, notes: Notes) -> Continuous:
    """Open an EDF or BDF file without loading it."""
    header = _read_header(path)
    is_signal = [not re.match("[EB]DF Annotations", label) for label in header.labels]
    if not any(is_signal):
        raise ValueError("it holds only annotations and no signals, as a hypnogram does")
    with warnings.catch_warnings():
        if header.is_discontinuous:  # Its marks are put right below.
            warnings.filterwarnings("ignore", "Omitted .* annotation")
        raw = mne.io.read_raw(path, encoding="latin1")
    # MNE misplaces the samples of slower channels if a read begins within a record.
    rates = set(np.compress(is_signal, header.n_samples).tolist())
    run = Continuous(raw, block=max(rates) if len(rates) > 1 else 1)
    units = np.compress(is_signal, np.array(header.units, object))
    typed = zip(raw.ch_names, units, raw.get_channel_types(), strict=True)
    stated = {name: text for name, text, kind in typed if kind == "eeg"}
    scale = {
        name: volts / _MNE_KNOWS.get(text, 1.0)
        for name, text in stated.items()
        if (volts := read_unit(text))
    }
    names = read_names(list(stated))
    scalp = [*names.sites, *names.pairs] or [n for n in stated if n not in names.not_eeg]
    unknown = [name for name in stated if name not in scale]
    if unstated := [name for name in scalp if name in unknown]:
        volts = missing_unit(run.middle_second(unstated), unit, notes)
        scale |= dict.fromkeys(unknown, volts)
    run.scale = np.array([scale.get(name, 1.0) for name in raw.ch_names])
    if header.is_discontinuous and not all(is_signal):
        _close_gaps(run, path, header, is_signal.index(False))
    raw.annotations.rename({text: _as_utf8(text) for text in set(raw.annotations.description)})
    if path.suffix.lower() == ".bdf" and "Status" in raw.ch_names:
        starts, values = read_runs(raw, "Status")
        run.splices += starts[1:][np.diff(values & _NEW_EPOCH) > 0].tolist()
    return run


def _as_utf8(text: str) -> str:
    """Return an annotation in UTF-8, as EDF+ asks, unless its recorder wrote Latin-1."""
    try:
        return text.encode("latin1").decode("utf-8")
    except UnicodeError:
        return text


def _read_header(path: Path) -> _Header:
    with path.open("rb") as file:
        start = file.read(256).decode("latin1")
        if not re.fullmatch(r"\s*\d+[\s\0]*", start[252:]):
            raise ValueError("it does not begin with an EDF header")
        n_signals = int(start[252:].strip(" \0"))
        rest = file.read(256 * n_signals)
    if len(rest) < 256 * n_signals:
        raise ValueError("it is truncated within its header")

    def column(offset: int, width: int) -> list[str]:
        starts = offset * n_signals + width * np.arange(n_signals)
        return [rest[i : i + width].strip().decode("latin1") for i in starts]

    seconds = float(start[244:252].split("\0")[0].replace(",", "."))
    n_samples = [int(text.split("\0")[0]) for text in column(216, 8)]
    return _Header(start[195:197] == "+D", seconds, column(0, 16), column(96, 8), n_samples)


def _close_gaps(run: Continuous, path: Path, header: _Header, channel: int) -> None:
    """Mark the gaps of an EDF+D file. MNE joins its records, but times its marks by the clock."""
    width, raw = 3 if path.suffix.lower() == ".bdf" else 2, run.raw
    per_record = round(header.record_seconds * raw.info["sfreq"])
    offset = 256 * (len(header.labels) + 1) + width * sum(header.n_samples[:channel])
    clock = []
    with path.open("rb", buffering=0) as file:
        for record in range(raw.n_times // per_record):
            file.seek(offset + record * width * sum(header.n_samples))
            clock.append(float(file.read(32).partition(b"\x14")[0]))
    starts = np.array(clock) - clock[0]
    gaps = np.flatnonzero(np.abs(np.diff(starts) - header.record_seconds) > 1 / raw.info["sfreq"])
    if len(gaps):
        run.splices += (per_record * (gaps + 1)).tolist()
        with lower_case_extension(path) as readable:
            marks = mne.read_annotations(readable, encoding="latin1")
        records = np.maximum(np.searchsorted(starts, marks.onset, "right") - 1, 0)
        within = marks.onset - starts[records]
        onsets = records * header.record_seconds + np.minimum(within, header.record_seconds)
        closed = mne.Annotations(onsets, marks.duration, marks.description)
        raw.set_annotations(closed, emit_warning=False)


def brainvision_header(path: Path) -> dict[str, str]:
    """Return the common fields of a BrainVision header, under keys in lower case."""
    common = read_text(path).partition("[Channel Infos]")[0]
    return {key.lower(): value.strip() for key, value in re.findall(r"^(\w+)=(.*)", common, re.M)}


def _brainvision_part(path: Path, named: str, extension: str, notes: Notes) -> Path:
    """Return a header's data or marker file. Renaming the three leaves the old names inside."""
    stated = beside(path, Path(named).name) if named else path.with_suffix(extension)
    own = beside(path, path.stem + (stated.suffix or extension))
    # Several headers may share one file, but not one that has a header of its own.
    is_others = beside(path, stated.stem + path.suffix).exists()
    if own == stated or not own.exists() or (stated.exists() and not is_others):
        return stated
    notes.warn(f"{path.name} names {stated.name}, but {own.name} beside it was read.")
    return own


def read_brainvision(path: Path, notes: Notes) -> Any:
    """Return a BrainVision file's average, segments or continuous data."""
    header, path = brainvision_header(path), path.absolute()
    data = _brainvision_part(path, header.get("datafile", ""), ".eeg", notes)
    markers = _brainvision_part(path, header.get("markerfile", ""), ".vmrk", notes)
    with lower_case_extension(path) as readable, ExitStack() as stack:
        files: dict[str, Any] = {"data_fname": data}
        if markers.exists():
            files["marker_fname"] = stack.enter_context(lower_case_extension(markers, path))
        raw = mne.io.read_raw_brainvision(readable, overrides=files)
    zeros = [start for text, start, _ in marks(raw) if text.startswith("Time 0")]
    is_average = header.get("averaged", "").upper() == "YES"
    is_segmented = zeros and header.get("segmentationtype", "").upper() != "NOTSEGMENTED"
    if not is_average and not is_segmented:
        return Continuous(raw)
    length = int(header.get("segmentdatapoints", 0)) or raw.n_times // max(len(zeros), 1)
    if not is_average:
        return as_epochs(raw, length, zeros[0] % length)
    nave = int(header.get("averagedsegments", 1))
    return [as_average(raw, length, zeros[0] if zeros else 0, nave, path.stem)]


def read_ctf(path: Path) -> Any:
    """Return a CTF data set's average, trials or continuous data."""
    raw = mne.io.read_raw_ctf(path)
    with next(path.glob("*.res4")).open("rb") as file:
        nave, length, n_trials, zero = struct.unpack(">776xh510xi20xh2xi", file.read(1320))
    if nave > 1:  # The other trials are its standard deviation and plus-minus average.
        raw = mne.io.read_raw_ctf(path, system_clock="ignore")
        return [as_average(raw, length, zero, nave, path.stem)]
    # Continuous data are stored as trials too, but with nothing before their trigger.
    return as_epochs(raw, length, zero) if zero > 0 and n_trials > 1 else Continuous(raw)


def read_eeglab(path: Path) -> Any:
    """Return an EEGLAB set's trials, average or continuous data."""
    from pymatreader import read_mat

    fields = read_mat(path, ["EEG", "ALLEEG", "trials", "xmin", "reject"])
    fields = fields.get("EEG", fields.get("ALLEEG", fields))
    fields = {key: fields[key] for key in ("trials", "xmin", "reject") if key in fields}
    if np.max(fields.get("trials", 1)) > 1:
        epochs = _read_eeglab_epochs(path)
        reject = fields["reject"] if isinstance(fields.get("reject"), dict) else {}
        # Each method of rejection has its flags; those that end in E are by channel.
        flags = [np.ravel(v) for k, v in reject.items() if re.fullmatch(_EEGLAB_FLAGS, k)]
        flags = [own != 0 for own in flags if len(own) == len(epochs)]
        return _flagged(epochs, np.any(flags, axis=0) if flags else np.zeros(len(epochs), bool))
    raw, start = mne.io.read_raw_eeglab(path), fields.get("xmin", 0)
    if raw.n_times < 10 * raw.info["sfreq"] and start < 0:
        return [as_average(raw, raw.n_times, round(-start * raw.info["sfreq"]), 1, path.stem)]
    return Continuous(raw)


def _read_eeglab_epochs(path: Path) -> mne.BaseEpochs:
    """Name each trial after the event at its time zero; MNE joins all its events' names."""
    epochs = mne.read_epochs_eeglab(path, verbose="error")
    events, sfreq = mne.read_annotations(path), epochs.info["sfreq"]
    trials, samples = np.divmod(np.round(events.onset * sfreq).astype(int), len(epochs.times))
    at_zero = np.abs(epochs.times[samples]) < 1.5 / sfreq
    trials, first = np.unique(trials[at_zero], return_index=True)
    if np.array_equal(trials, np.arange(len(epochs))):
        names, codes = np.unique([*events.description[at_zero][first]], return_inverse=True)
        epochs.events[:, 2] = codes + 1
        epochs.event_id = {str(name): code for code, name in enumerate(names, 1)}
    return epochs


def read_mff(path: Path) -> Any:
    """Return an EGI folder's averages, segments or continuous data."""
    if not (path / "categories.xml").exists():
        return Continuous(mne.io.read_raw_egi(path))
    from mffpy import Reader

    reader = Reader(str(path))
    categories = {name: own for name, own in reader.categories.categories.items() if own}
    are_averages = all(len(own) == 1 for own in categories.values())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Number of averaged|Channel status")  # Both are optional.
        evokeds = mne.read_evokeds_mff(path, list(categories) if are_averages else [0])
    for evoked in evokeds:  # MNE starts each at time 0.
        first = categories[evoked.comment][0]
        evoked.shift_time((first["beginTime"] - first["evtBegin"]) / 1e6, relative=False)
    if are_averages:
        return evokeds
    if any("#seg" in own[0].get("keys", {}) for own in categories.values()):
        raise ValueError("it holds the averages of several subjects; export one for each")
    stored = {epoch.beginTime: epoch for epoch in reader.epochs}
    segments = [(name, segment) for name, own in categories.items() for segment in own]
    blocks = [reader.get_physical_samples_from_epoch(stored[s["beginTime"]]) for _, s in segments]
    data = 1e-6 * np.array([block["EEG"][0] for block in blocks], float)
    info = mne.pick_info(evokeds[0].info, np.arange(data.shape[1]))
    epochs = named_epochs(data, info, evokeds[0].tmin, [name for name, _ in segments])
    return _flagged(epochs, [segment.get("status") == "bad" for _, segment in segments])


def as_average(raw: mne.io.BaseRaw, length: int, zero: int, nave: int, name: str) -> mne.Evoked:
    """Return the first ``length`` samples as an average, with time 0 at sample ``zero``."""
    data, tmin = raw.get_data(stop=length), -zero / raw.info["sfreq"]
    return mne.EvokedArray(data, raw.info, tmin, name, max(nave, 1), verbose="error")


def as_epochs(raw: mne.io.BaseRaw, length: int, zero: int) -> mne.BaseEpochs:
    """Return segments that lie end to end, named after the mark at their time 0."""
    count = raw.n_times // length
    data = raw.get_data(stop=count * length).reshape(-1, count, length).transpose(1, 0, 2)
    names, spoilt = ["segment"] * count, np.zeros(count, bool)
    for text, start, stop in marks(raw):
        if is_bad(text):
            spoilt[start // length : max(start, stop - 1) // length + 1] = True
        elif abs(start % length - zero) <= 1 and start < count * length:
            if not (is_splice(text) or text.startswith("Time 0")):
                names[start // length] = text.strip()
    epochs = named_epochs(data, raw.info, -zero / raw.info["sfreq"], names)
    return _flagged(epochs, spoilt)


def _flagged(epochs: mne.BaseEpochs, rejected: Any) -> mne.BaseEpochs:
    import pandas as pd

    with mne.use_log_level("error"):
        epochs.metadata = pd.DataFrame({REJECTED: rejected})
    return epochs


def named_epochs(data: np.ndarray, info: mne.Info, tmin: float, names: list[str]) -> mne.BaseEpochs:
    """Return trials, each of the condition that ``names`` gives it."""
    codes = {name: code for code, name in enumerate(sorted(set(names)), 1)}
    events = [(data.shape[2] * trial, 0, codes[name]) for trial, name in enumerate(names)]
    return mne.EpochsArray(data, info, np.array(events), tmin, codes, proj=False, verbose="error")


def read_fieldtrip(path: Path, unit: str | None, notes: Notes) -> Any:
    """Return the averages, trials or continuous EEG in a file."""
    from pymatreader import read_mat

    found = {
        name: value
        for name, value in read_mat(path, ignore_fields=["previous"]).items()
        if isinstance(value, dict) and {"label", "time"} <= set(value)
        if "avg" in value or "trial" in value
    }
    if not found:
        raise ValueError("it holds no FieldTrip structure with label, time, and avg or trial")
    if any("grad" in value for value in found.values()):
        raise ValueError(
            "FieldTrip does not keep what a MEG forward needs; convert it with "
            "mne.read_evoked_fieldtrip and the original recording's info"
        )
    if all("avg" in value for value in found.values()):
        return [_fieldtrip_average(name, value, unit, notes) for name, value in found.items()]
    if len(found) > 1:
        raise ValueError(f"it holds several data sets ({', '.join(found)}); save each on its own")
    (value,) = found.values()
    times = value["time"] if np.ndim(value["time"][0]) else [value["time"]]
    if any(len(t) != len(times[0]) or not np.allclose(t, times[0]) for t in times):
        raise ValueError("its trials differ in their times; cut them alike with ft_redefinetrial")
    data = np.array(value["trial"], float).reshape(-1, len(value["label"]), len(times[0]))
    data *= missing_unit(data[0], unit, notes)
    info = _fieldtrip_info(value, times[0])
    if len(data) == 1:
        return Continuous(mne.io.RawArray(data[0], info, verbose="error"))
    codes = np.reshape(value.get("trialinfo", np.ones(len(data))), (len(data), -1))[:, 0]
    return named_epochs(data, info, times[0][0], [f"{code:g}" for code in codes])


def _fieldtrip_average(
    name: str, value: dict[str, Any], unit: str | None, notes: Notes
) -> mne.Evoked:
    data = value["avg"] * missing_unit(value["avg"], unit, notes)
    nave = max(1, round(np.median(value.get("dof", 1))))
    info = _fieldtrip_info(value, value["time"])
    return mne.EvokedArray(data, info, value["time"][0], name, nave, verbose="error")


def _fieldtrip_info(value: dict[str, Any], times: np.ndarray) -> mne.Info:
    names = list(value["label"])
    types = ["stim" if re.match("STI|Status|Trigger", name) else "eeg" for name in names]
    info = mne.create_info(names, round((len(times) - 1) / (times[-1] - times[0]), 6), types)
    elec = value.get("elec", {})
    for name, position in zip(elec.get("label", []), elec.get("chanpos", []), strict=False):
        if name in names:  # The template's placement finds their unit, and checks their axes.
            info["chs"][names.index(name)]["loc"][:3] = position
    return info


def read_nihon(path: Path) -> Continuous:
    """Open a Nihon Kohden recording. MNE finds its other files only with upper-case extensions."""
    parts = {path.with_suffix(s): beside(path, path.stem + s) for s in (".21E", ".LOG", ".PNT")}
    if not parts[path.with_suffix(".21E")].exists():
        raise ValueError(
            f"its channels' names are in {path.stem}.21E (Nihon Kohden) or {path.stem}.vhdr "
            "(BrainVision), and neither is beside it"
        )
    if all(name == file for name, file in parts.items()):
        raw = mne.io.read_raw_nihon(path)
    else:
        with tempfile.TemporaryDirectory() as folder:
            for name, file in (parts | {path: path}).items():
                Path(folder, name.name).symlink_to(file.absolute())
            raw = mne.io.read_raw_nihon(Path(folder, path.name))
        raw.filenames = [path.absolute()]
    # MNE takes any name with a Z, such as CZ, for an auxiliary input.
    sites = dict.fromkeys(read_names(raw.ch_names).sites, "eeg")
    return Continuous(raw.set_channel_types(sites, on_unit_change="ignore"))


def read_persyst(path: Path) -> Continuous:
    """Open a Persyst layout, with a splice wherever its clock jumps."""
    _, *parts = re.split(r"(?m)^\s*\[(\w+)\]\s*$", read_text(path))
    sections = {
        name.lower(): text.strip().splitlines()
        for name, text in zip(parts[::2], parts[1::2], strict=True)
    }

    def fields(section: str) -> dict[str, str]:
        pairs = (line.split("=", 1) for line in sections.get(section, ()) if "=" in line)
        return {key.strip().lower(): value.strip() for key, value in pairs}

    data = beside(path, PureWindowsPath(fields("fileinfo")["file"]).name)
    header = fields("fileinfo") | {"file": "layout.dat"}
    sections |= {"fileinfo": [*map("=".join, header.items())], "patient": _NOBODY}
    # MNE takes the channels in the order of their lines, and not of their numbers.
    channels = filter(str.strip, sections["channelmap"])
    sections["channelmap"] = sorted(channels, key=lambda line: int(line.rpartition("=")[2]))
    lines = (line for name, own in sections.items() for line in (f"[{name}]", *own))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "layout.lay").write_text("\n".join(lines), "locale", "replace")
        with Path(folder, "layout.dat").open("wb") as file:  # Opening reads only its size.
            file.truncate(data.stat().st_size)
        raw = mne.io.read_raw_persyst(Path(folder, "layout.lay"))
    raw.filenames = [data.absolute()]
    samples, clock = np.array([*fields("sampletimes").items()], float).reshape(-1, 2).T
    jumps = np.diff(clock - samples / raw.info["sfreq"])
    is_jump = np.abs((jumps + _DAY / 2) % _DAY - _DAY / 2) >= _CLOCK_STEP
    return Continuous(raw, splices=samples[1:][is_jump].astype(int).tolist())
