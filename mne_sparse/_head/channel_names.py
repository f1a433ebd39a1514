"""Channel names as recorders write them, read as 10-05 sites or as bipolar pairs of those.

Channels ``y = D v`` give the electrodes' potentials ``v`` but for one constant in each connected
chain. So ``pinv(D) y``, with a projector that removes those constants, holds exactly what ``y``
holds, and fitting it is fitting ``y`` with the differences of the lead field's rows. Noise and
faults, which belong to electrodes, then show on one channel each.
"""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cache
from itertools import count, takewhile
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from scipy.sparse.csgraph import connected_components

from .._solvers.types import FloatArray
from .._utils.notes import Note, Notes, listed

# Sites that the template's own montage lacks, or knows by another name.
EAR_SITES = ("A1", "A2", "M1", "M2")
_ALIASES = {
    "T3": "T7",
    "T4": "T8",
    "T5": "P7",
    "T6": "P8",
    "T1": "FT9",
    "T2": "FT10",
    "O9": "I1",
    "O10": "I2",
}
_PREFIX = re.compile(r"^(EEG|POL)(?![A-Z])[\s:_-]*|^EEG(?=[A-Z])")
_REFERENCE = re.compile(
    r"REF\d*|LE|AR|AV[GER]?\d*|CAR|G\d|RF|ORG|EEG|A1\+?A2|M1\+?M2|[AM]12|AA|LM|CMS"
)
_LAPLACIAN = re.compile(r"LAP\w*|CSD|SD|SRC|SOURCE|HJORTH")
_NOT_EEG = re.compile(
    r"ECG|EKG|EOG|EMG|^[HV]EO|^[LR]OC\b|RESP|PHOTIC|TRIG|STATUS|^STI|MARKER|EVENT|^GSR|^EDA|SPO2"
    r"|SAO2|PULSE|PLET|^CHIN|^(POL )?DC\s?\d|^ERG\d|^TEMP|^AUX|^BIP\s?\d|^ACC|^GYRO|^MKR"
    r"|^SEEG|^ECOG"
    # What headsets store beside the EEG: counters, clocks, contact quality, motion, band power.
    r"|COUNTER|INTERPOLAT|BATTERY|TIME.?STAMP|SAMPLE.?INDEX|VALIDATION|QUALITY|IMPEDANCE"
    r"|(^|[._ ])[CE]Q([._ ]|$)|^(MOT|POW|PM)\."
)
_LETTER_AND_NUMBER = re.compile(r"[A-H]\d+")
_CONTACT = re.compile(r"([A-Z]+'?)(\d+)")
_SHORTEST_SHAFT = 5
MAX_STRAYS = 3  # So many channels with another reference are extras, such as eye leads.


@dataclass(frozen=True)
class Names:
    """What the names of some channels say."""

    sites: dict[str, str]  # The 10-05 site of each channel that names one.
    not_eeg: list[str]  # Channels that record something else.
    bipolar: list[str]  # Channels that record the difference of two electrodes.
    pairs: dict[str, tuple[str, str]]  # The sites of those that name them, the positive one first.
    numbered: bool  # The cap numbers its electrodes, as BioSemi's A1 to D32, so C3 is no site.
    shafts: list[str]  # Channels that count contacts from 1, as along a depth electrode: no sites.
    references: list[str]  # Those that the names state, the most common first.
    other_reference: list[str]  # Channels that state another than the first.
    laplacian: bool  # Whether that reference is each electrode's own neighbours.


def read_names(ch_names: list[str]) -> Names:
    """Interpret the names of a cap's channels together."""
    known = _known_sites()
    not_eeg = [name for name in ch_names if _NOT_EEG.search(name.upper())]
    words = {name: _split(name) for name in ch_names if name not in not_eeg}

    firsts = [first for first, _ in words.values()]
    n_strangers = sum(bool(_LETTER_AND_NUMBER.fullmatch(w)) and w not in known for w in firsts)
    n_certain = sum(not _LETTER_AND_NUMBER.fullmatch(w) and w in known for w in firsts)
    # A numbered cap has a few named extras at most; more are a named cap beside spare inputs.
    numbered = n_strangers > n_certain and n_certain < 6
    contacts = set() if numbered else _contacts(set(firsts))
    shafts = [name for name, (first, _) in words.items() if first in contacts]
    named = {
        name: (known[first], second)
        for name, (first, second) in words.items()
        if first in known and first not in contacts and not numbered
    }

    # "Fp1-F7" is a difference, but "Fp1-A1" is referential if nearly all channels share the A1.
    against = {
        name: known.get(second, second)
        for name, (_, second) in words.items()
        if (second in known and (name in named or numbered))
        or (numbered and _LETTER_AND_NUMBER.fullmatch(second))
    }
    n_electrodes = len(words if numbered else named)
    common = {site for site, n in Counter(against.values()).items() if n >= 0.8 * n_electrodes}
    bipolar = [name for name, site in against.items() if site not in common]
    pairs = {name: (named[name][0], against[name]) for name in bipolar if name in named}

    suffixes = Counter(second for name, (_, second) in named.items() if name not in bipolar)
    references = [
        suffix
        for suffix, n in suffixes.most_common()
        if suffix not in ("", "EEG")
        and (_REFERENCE.fullmatch(suffix) or n > MAX_STRAYS or known.get(suffix) in common)
    ]
    sites = {n: site for n, (site, end) in named.items() if end in ("", "EEG", *references[:1])}
    sites = {name: site for name, site in sites.items() if name not in bipolar}
    other = [n for n, (_, end) in named.items() if end in references[1:] and n not in bipolar]
    laplacian = any(map(_LAPLACIAN.fullmatch, references))
    return Names(sites, not_eeg, bipolar, pairs, numbered, shafts, references, other, laplacian)


def refuse_csd(info: mne.Info) -> None:
    """Refuse a surface Laplacian."""
    good = [ch for ch in info["chs"] if ch["ch_name"] not in info["bads"]]
    if any(ch["coil_type"] == FIFF.FIFFV_COIL_EEG_CSD for ch in good):
        raise ValueError(
            "The data are current source density (CSD), but a forward models potentials. Pass "
            "the data from before compute_current_source_density."
        )


def spellings(names: list[str], others: list[str]) -> dict[str, str]:
    """Return how other channels spell the sites of those names that they lack."""
    ours, theirs = read_names(names).sites, read_names(others).sites
    counts = Counter(ours.values()), Counter(theirs.values())
    spelled = {site: name for name, site in theirs.items() if name not in names}
    return {
        name: spelled[site]
        for name, site in ours.items()
        if name not in others and site in spelled and counts[0][site] == counts[1][site] == 1
    }


def _contacts(electrodes: set[str]) -> set[str]:
    """Return the names that count from 1 along a shaft, such as F1 to F10 with no Fz."""
    known = _known_sites()
    has_cap = any(name in known and re.search("Z$|^FP", name) for name in electrodes)
    stems = {match[1] for name in electrodes if (match := _CONTACT.fullmatch(name))}
    contacts: set[str] = set()
    for stem in stems:
        run = list(takewhile(electrodes.__contains__, (f"{stem}{n}" for n in count(1))))
        is_row = f"{stem}Z" in electrodes or (has_cap and all(name in known for name in run))
        if len(run) >= _SHORTEST_SHAFT and not is_row:
            contacts.update(run)
    return contacts


def _split(name: str) -> tuple[str, str]:
    """Return a name's electrode and what follows it, in upper case."""
    text = _PREFIX.sub("", name.upper().strip())
    words = [word for word in re.split(r"[\s.:/_()\u2013\u2212-]+", text) if word]
    if len(words) > 1 and words[-1].isdecimal() and len(words[-1]) == 1:
        words.pop()  # MNE numbers repeated names: "T8-0", "T8-1"
    return (words[0], "".join(words[1:])) if words else ("", "")


@cache
def _known_sites() -> dict[str, str]:
    """Map upper-case names to sites."""
    sites = [*mne.channels.make_standard_montage("fsaverage_1005").ch_names, *EAR_SITES, "Nz"]
    return {site.upper(): site for site in sites} | _ALIASES


@dataclass(frozen=True)
class Chains:
    """The map from a recording's bipolar channels to its electrodes."""

    channels: list[str]
    info: mne.Info  # of the electrodes
    unmixing: FloatArray  # (n_electrodes, n_channels)
    notes: list[Note]


def find_chains(info: mne.Info, modelled: list[str] | None = None) -> Chains | None:
    """Describe a bipolar recording, or return None for any other.

    The electrodes are spelled as in ``modelled``, a forward's channels, if that is given.
    """
    eeg = [ch["ch_name"] for ch in info["chs"] if ch["kind"] == FIFF.FIFFV_EEG_CH]
    if all(name.isalnum() for name in eeg):  # A difference has two words.
        return None
    names = read_names(eeg)
    pairs = {name: ends for name, ends in names.pairs.items() if name not in info["bads"]}
    referential = [name for name in names.sites if name not in info["bads"]]
    if len(pairs) <= MAX_STRAYS or len(referential) > MAX_STRAYS:
        return None
    sites = list(dict.fromkeys(site for ends in pairs.values() for site in ends))
    differences = np.array(
        [[(site == plus) - (site == minus) for site in sites] for plus, minus in pairs.values()]
    )
    if modelled is not None:
        spelling = {site: name for name, site in read_names(modelled).sites.items()}
        if missing := [site for site in sites if site not in spelling]:
            raise ValueError(
                f"The channels are bipolar, and forward lacks their electrodes {listed(missing)}. "
                "Compute it for the electrodes, under their 10-05 names, or use the template."
            )
        sites = [spelling[site] for site in sites]
    n_chains, chain = connected_components(differences.T @ differences != 0)
    kept = {key: info[key] for key in ("highpass", "lowpass", "line_freq")}
    electrodes = mne.create_info(sites, info["sfreq"], "eeg", verbose=False)
    projs = [_constant(np.compress(chain == k, sites).tolist(), k) for k in range(n_chains)]
    text = (
        f"The {len(pairs)} bipolar channels were fitted as differences of {len(sites)} electrodes, "
        f"in {n_chains} connected chain(s). Scalp maps show each chain less its own mean."
    )
    notes = [Note(text)]
    if rest := [name for name in eeg if name not in [*pairs, *names.not_eeg, *info["bads"]]]:
        reason = "they are not differences of two 10-05 sites, as the others are"
        notes.append(Note(f"Left out, as {reason}: {', '.join(rest)}.", True, tuple(rest)))
    electrodes = mne.Info({**electrodes, **kept, "projs": projs})
    return Chains(list(pairs), electrodes, np.linalg.pinv(differences), notes)


def _constant(names: list[str], number: int) -> mne.Projection:
    vector = np.full((1, len(names)), len(names) ** -0.5)
    data = dict(nrow=1, ncol=len(names), row_names=None, col_names=names, data=vector)
    return mne.Projection(data=data, desc=f"Mean of bipolar chain {number + 1}", active=True)


def as_electrodes(inst: Any, forward: Any, notes: Notes) -> Any:
    """Return bipolar Evoked, Epochs or Raw as its electrodes, and anything else as it is."""
    if (chains := find_chains(inst.info, forward.ch_names)) is None:
        return inst
    notes.tell(*chains.notes)
    with mne.use_log_level("error"):
        if isinstance(inst, mne.BaseEpochs) and not inst.preload:
            inst = inst.copy().load_data()
        data = chains.unmixing @ inst.get_data(chains.channels)
        if isinstance(inst, mne.io.BaseRaw):
            raw = mne.io.RawArray(data, chains.info)
            marks = inst.annotations
            onsets = marks.onset - inst.first_time
            return raw.set_annotations(mne.Annotations(onsets, marks.duration, marks.description))
        if isinstance(inst, mne.Evoked):
            new = mne.EvokedArray(data, chains.info, inst.tmin, inst.comment, kind=inst.kind)
            new.nave = inst.nave
        else:
            new = mne.EpochsArray(
                data, chains.info, inst.events, inst.tmin, inst.event_id, on_missing="ignore"
            )
    new.baseline = inst.baseline
    return new.shift_time(inst.tmin, relative=False)


def covariance_of_electrodes(noise_cov: Any, info: mne.Info, forward: Any) -> Any:
    """Return the covariance that goes with ``as_electrodes`` of a recording with this info."""
    if noise_cov is None or (chains := find_chains(info, forward.ch_names)) is None:
        return noise_cov
    usable = [name for name in noise_cov.ch_names if name not in noise_cov["bads"]]
    if missing := [name for name in chains.channels if name not in usable]:
        raise ValueError(
            f"noise_cov lacks the bipolar channels {listed(missing)}. Compute it from the same "
            "channels as the data, or mark them as bad in the data."
        )
    rows = [noise_cov.ch_names.index(name) for name in chains.channels]
    full = np.diag(noise_cov.data) if noise_cov["diag"] else noise_cov.data
    data = chains.unmixing @ full[np.ix_(rows, rows)] @ chains.unmixing.T
    return mne.Covariance(data, chains.info.ch_names, [], [], noise_cov["nfree"], verbose=False)
