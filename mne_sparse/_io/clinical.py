"""Nihon Kohden and Persyst recordings, which are several files each."""

import re
import tempfile
from pathlib import Path, PureWindowsPath

import mne
import numpy as np

from .._head.channel_names import read_names
from .._utils.tables import read_text
from .continuous import Continuous
from .names import beside

_DAY = 86_400  # seconds; Persyst's clock starts again at midnight
_CLOCK_STEP = 1.0  # seconds; it may be written without fractions
# MNE's reader needs these, of which an anonymised file has none. No fit uses them.
_NOBODY = ["Sex=", "Hand=", "BirthDate=01/01/00", "TestDate=01/01/2000", "TestTime=00:00:00"]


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
