"""Files that MNE opens as continuous data though they hold trials or averages."""

import re
import struct
import warnings
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .continuous import Continuous, is_bad, is_pause


def read_brainvision(path: Path) -> Any:
    """Return a BrainVision file's average, segments or continuous data."""
    raw = mne.io.read_raw_brainvision(path)
    keys = re.findall(
        r"^(\w+)=(\w+)", path.read_text("latin1").partition("[Channel Infos]")[0], re.M
    )
    header = {key.lower(): value.upper() for key, value in keys}
    zeros = [start for text, start, _ in Continuous(raw).marks() if text.startswith("Time 0")]
    is_average = header.get("averaged") == "YES"
    if not is_average and not (zeros and header.get("segmentationtype") != "NOTSEGMENTED"):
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
    try:
        raw = mne.io.read_raw_eeglab(path)
    except Exception as error:
        if "trials" not in str(error):
            raise
        return _read_eeglab_epochs(path)
    if raw.n_times < 10 * raw.info["sfreq"]:
        from pymatreader import read_mat

        fields = read_mat(path, ["EEG", "xmin"])
        if (start := fields.get("EEG", fields).get("xmin", 0)) < 0:
            return [as_average(raw, raw.n_times, round(-start * raw.info["sfreq"]), 1, path.stem)]
    return Continuous(raw)


def _read_eeglab_epochs(path: Path) -> mne.BaseEpochs:
    """Name each trial after the event at its time zero; MNE joins all its events' names."""
    epochs = mne.read_epochs_eeglab(path, verbose="error")
    marks, sfreq = mne.read_annotations(path), epochs.info["sfreq"]
    trials, samples = np.divmod(np.round(marks.onset * sfreq).astype(int), len(epochs.times))
    at_zero = np.abs(epochs.times[samples]) < 1.5 / sfreq
    trials, first = np.unique(trials[at_zero], return_index=True)
    if np.array_equal(trials, np.arange(len(epochs))):
        names, codes = np.unique([*marks.description[at_zero][first]], return_inverse=True)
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
    good = [(n, s) for n, own in categories.items() for s in own if s.get("status") != "bad"]
    blocks = [reader.get_physical_samples_from_epoch(stored[s["beginTime"]]) for _, s in good]
    data = 1e-6 * np.array([block["EEG"][0] for block in blocks], float)
    info = mne.pick_info(evokeds[0].info, np.arange(data.shape[1]))
    return named_epochs(data, info, evokeds[0].tmin, [name for name, _ in good])


def as_average(raw: mne.io.BaseRaw, length: int, zero: int, nave: int, name: str) -> mne.Evoked:
    """Return the first ``length`` samples as an average, with time 0 at sample ``zero``."""
    data, tmin = raw.get_data(stop=length), -zero / raw.info["sfreq"]
    return mne.EvokedArray(data, raw.info, tmin, name, max(nave, 1), verbose="error")


def as_epochs(raw: mne.io.BaseRaw, length: int, zero: int) -> mne.BaseEpochs:
    """Return segments that lie end to end, named after the mark at their time 0."""
    count = raw.n_times // length
    data = raw.get_data(stop=count * length).reshape(-1, count, length).transpose(1, 0, 2)
    names, spoilt = ["segment"] * count, np.zeros(count, bool)
    for text, start, stop in Continuous(raw).marks():
        if is_bad(text):
            spoilt[start // length : max(start, stop - 1) // length + 1] = True
        elif abs(start % length - zero) <= 1 and start < count * length:
            if not (is_pause(text) or text.startswith("Time 0")):
                names[start // length] = text.strip()
    epochs = named_epochs(data, raw.info, -zero / raw.info["sfreq"], names)
    return epochs.drop(spoilt, "BAD_segment", verbose="error")


def named_epochs(data: np.ndarray, info: mne.Info, tmin: float, names: list[str]) -> mne.BaseEpochs:
    """Return trials, each of the condition that ``names`` gives it."""
    codes = {name: code for code, name in enumerate(sorted(set(names)), 1)}
    events = [(data.shape[2] * trial, 0, codes[name]) for trial, name in enumerate(names)]
    return mne.EpochsArray(data, info, np.array(events), tmin, codes, proj=False, verbose="error")
