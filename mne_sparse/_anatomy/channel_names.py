"""Channel names as recorders write them, read as 10-05 sites."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cache

import mne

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
_REFERENCE = re.compile(r"REF\d*|LE|AR|AV|AVG|AVE|AVR|CAR|G\d|RF|ORG|EEG|A1\+?A2|M1\+?M2|A12|LM")
_NOT_EEG = re.compile(
    r"ECG|EKG|EOG|EMG|^[HV]EO|^[LR]OC\b|RESP|PHOTIC|TRIG|STATUS|^STI|MARKER|EVENT|^GSR|^EDA|SPO2"
    r"|SAO2|PULSE|PLETH|^CHIN|^DC\s?\d"
)
_LETTER_AND_NUMBER = re.compile(r"[A-H]\d+")


@dataclass(frozen=True)
class Names:
    """What the names of some channels say.

    Attributes
    ----------
    sites : dict
        The 10-05 site of each channel that names one.
    not_eeg, bipolar : list of str
        Channels that record something else, or the difference of two sites.
    numbered : bool
        Whether the cap numbers its electrodes, as BioSemi's A1 to D32 do. A name such as C3 is
        then not a site.
    references : list of str
        The different references that the names state.
    """

    sites: dict[str, str]
    not_eeg: list[str]
    bipolar: list[str]
    numbered: bool
    references: list[str]


def read_names(ch_names: list[str]) -> Names:
    """Interpret the names of a cap's channels together."""
    known = _known_sites()
    not_eeg = [name for name in ch_names if _NOT_EEG.search(name.upper())]
    words = {name: _split(name) for name in ch_names if name not in not_eeg}

    firsts = [first for first, _ in words.values()]
    n_strangers = sum(bool(_LETTER_AND_NUMBER.fullmatch(w)) and w not in known for w in firsts)
    n_certain = sum(not _LETTER_AND_NUMBER.fullmatch(w) and w in known for w in firsts)
    numbered = n_strangers > n_certain

    # "Fp1-F7" is a difference, but "Fp1-A1" is referential if nearly all channels share the A1.
    pairs = {
        name: known.get(second, second)
        for name, (first, second) in words.items()
        if (second in known and (first in known or numbered))
        or (numbered and _LETTER_AND_NUMBER.fullmatch(second))
    }
    n_electrodes = len(words) if numbered else sum(first in known for first in firsts)
    common = {site for site, n in Counter(pairs.values()).items() if n >= 0.8 * n_electrodes}
    bipolar = [name for name, site in pairs.items() if site not in common]

    sites, references = {}, set()
    for name, (first, second) in words.items():
        referential = not second or _REFERENCE.fullmatch(second) or pairs.get(name) in common
        if first in known and referential and not numbered:
            sites[name] = known[first]
            references.add(second)
    return Names(sites, not_eeg, bipolar, numbered, sorted(references - {"", "EEG"}))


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
