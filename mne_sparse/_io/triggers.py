"""Events from trigger lines, as amplifiers write them."""

import re
from dataclasses import dataclass, field

import mne
import numpy as np

from .._solvers.types import IntArray

_CHUNK = 2**17
_LONGEST_PULSE = 0.5  # seconds; a code that lasts longer is held until the next
_SETTLING = 0.004  # seconds that the bits of a code may take to arrive
_COMPOSITE = re.compile(r"STI ?(101|014)")
_ONE_BIT = re.compile(r"STI ?0(0\d|1[0-6])")


@dataclass
class Triggers:
    """The samples of each event; those of ``details`` repeat them under other names."""

    events: dict[str, IntArray] = field(default_factory=dict)
    details: dict[str, IntArray] = field(default_factory=dict)


def read_runs(raw: mne.io.BaseRaw, name: str) -> tuple[IntArray, IntArray]:
    """Return the first sample and the value of each stretch in which a line is constant."""
    row, n_times = [raw.ch_names.index(name)], int(raw.n_times)
    starts, values = [], []
    for start in range(0, n_times, _CHUNK):
        line = np.nan_to_num(raw.get_data(row, start, start + _CHUNK, verbose="error")[0])
        first = np.flatnonzero(np.diff(line, prepend=np.inf))
        starts.append(start + first)
        values.append(line[first])
    levels = np.concatenate(values)
    codes = np.round(levels)
    # An analogue input carries one noisy pulse. A 16-bit file only rounds the codes a little.
    if np.abs(levels - codes).max() > 0.2 or len(levels) > n_times / 2:
        codes = levels > (levels.min() + levels.max()) / 2
    return _merged(np.concatenate(starts), codes.astype(np.int64))


def _merged(starts: IntArray, values: IntArray) -> tuple[IntArray, IntArray]:
    changes = np.r_[True, values[1:] != values[:-1]]
    return starts[changes], values[changes]


def read_triggers(raw: mne.io.BaseRaw) -> Triggers:
    """Decode every trigger line. Codes are named after their line if several have events."""
    names = [n for n, t in zip(raw.ch_names, raw.get_channel_types(), strict=True) if t == "stim"]
    runs = {name: read_runs(raw, name) for name in names}
    runs = {name: run for name, run in runs.items() if len(run[0]) > 1}
    main = [name for name in runs if _COMPOSITE.fullmatch(name) and len(set(runs[name][1])) > 2]
    bits = [name for name in runs if _ONE_BIT.fullmatch(name) and len(set(runs[name][1])) == 2]
    if not main and len(bits) > 1:
        main = ["STI"]
        runs["STI"] = _from_bits({int(name[-2:]): runs[name] for name in bits})
    main = main or [name for name in runs if _COMPOSITE.fullmatch(name)]
    lines = {}
    for name, (starts, values) in runs.items():
        # BioSemi keeps the amplifier's state above 16 bits; Neuromag's 16th reads as a sign.
        if name.lower() == "status" or values.min() < 0:
            starts, values = _merged(starts, values & 0xFFFF)
        lines[name] = decode(starts, values, int(raw.n_times), raw.info["sfreq"])
    lines = {name: line for name, line in lines.items() if line.events}
    # MNE sums the single lines into a composite one; other lines are inputs of their own.
    parts = [n for n in lines if main and n not in main and _is_part(lines[n], lines.get(main[0]))]
    own = [name for name in lines if name not in parts]
    found = Triggers()
    for name, line in lines.items():
        prefix = "" if [name] in (own, main[:1]) else f"{name}/"
        events = found.details if name in parts else found.events
        events |= {prefix + code: samples for code, samples in line.events.items()}
        found.details |= {prefix + code: samples for code, samples in line.details.items()}
    return found


def _is_part(line: Triggers, composite: Triggers | None) -> bool:
    if composite is None:
        return False
    samples, all_samples = (np.concatenate([*t.events.values()]) for t in (line, composite))
    return np.isin(samples, all_samples[:, None] + np.arange(-2, 3)).mean() > 0.5


def _from_bits(lines: dict[int, tuple[IntArray, IntArray]]) -> tuple[IntArray, IntArray]:
    starts = np.unique(np.concatenate([own for own, _ in lines.values()]))
    values = np.zeros(len(starts), np.int64)
    for bit, (own, levels) in lines.items():
        values += (levels[np.searchsorted(own, starts, "right") - 1] != 0) << (bit - 1)
    return starts, values


def decode(starts: IntArray, values: IntArray, n_times: int, sfreq: float) -> Triggers:
    """Return the events of one line, from the start and value of its constant stretches."""
    low, high = _merged(starts, values & 0xFF), _merged(starts, values & ~0xFF)
    # Upper bits that change apart from the lower ones are another input: buttons, or a status.
    with_low = np.isin(high[0][1:], low[0][:, None] + np.arange(-2, 3))
    if len(low[0]) > 1 and (not len(with_low) or with_low.mean() < 0.5):
        onsets, codes = _onsets(*low, n_times, sfreq)
        extra = _onsets(*high, n_times, sfreq, pulses_only=True)
        onsets, codes = np.r_[onsets, extra[0]], np.r_[codes, extra[1]]
    else:
        onsets, codes = _onsets(starts, values, n_times, sfreq)
    events = {str(code): np.sort(onsets[codes == code]) for code in np.unique(codes)}
    written = values[np.searchsorted(starts, onsets, "right") - 1]
    spellings = {
        str(value): onsets[written == value]
        for value in np.unique(written[written > codes])
        if str(value) not in events
    }
    return Triggers(events, spellings)


def _onsets(
    starts: IntArray, values: IntArray, n_times: int, sfreq: float, pulses_only: bool = False
) -> tuple[IntArray, IntArray]:
    lengths = np.diff(starts, append=n_times)
    levels, level = np.unique(values, return_inverse=True)
    rest = levels[np.bincount(level, lengths).argmax()]
    active = values != rest
    is_pulsed = active.any() and np.median(lengths[active]) <= _LONGEST_PULSE * sfreq
    if is_pulsed and rest:  # Or is it one of the held codes of a rapid stream?
        is_brief = np.median(lengths[active]) < np.median(lengths[~active]) / 2
        is_pulsed = is_brief and np.sum(~active) > np.sum(active) / 4
    if not is_pulsed:
        if pulses_only:
            return starts[:0], values[:0]
        # Codes are held, or last as long as their stimuli, with all bits low or high between.
        is_full = levels[-1] >= 255 and not levels[-1] & (levels[-1] + 1)
        rest = levels[-1] if is_full and np.mean(values == levels[-1]) > 0.4 else 0
        active = values != rest
    if rest and np.all(values[values != 0] & rest == rest):
        values = values & ~rest  # Bits that are stuck high.

    # A brief value beside a lasting code is that code on its way in or out.
    limit = max(2, round(_SETTLING * sfreq))
    onsets: list[int] = []
    codes: list[int] = []
    edges = np.flatnonzero(np.diff(active, prepend=False, append=False)).reshape(-1, 2)
    for first, stop in edges.tolist():
        longest, onset = lengths[first:stop].max(), None
        for run in range(first, stop):
            onset = starts[run] if onset is None else onset
            if lengths[run] > limit or lengths[run] == longest:
                is_same = run > first and len(codes) and onsets[-1] >= starts[first]
                # What the line holds as the recording begins has no known onset.
                is_release = not values[run] and values[first:stop].any()
                if run and not is_release and not (is_same and codes[-1] == values[run]):
                    onsets.append(onset)
                    codes.append(values[run])
                onset = None
    return np.array(onsets, np.int64), np.array(codes, np.int64)
