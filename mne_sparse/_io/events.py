"""A recording's events, from annotations and trigger lines, and which of them to average."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import mne
import numpy as np

from .._prepare.segments import is_bad, is_splice
from .._solvers.types import IntArray
from .._utils.notes import Notes, listed
from .names import letters, matches, squeezed
from .trials import Continuous, with_offsets

Events = dict[str, IntArray]

# What recorders and technicians write down that is neither a stimulus nor a response.
_BOOKKEEPING = re.compile(
    r"^(sync ?status|time 0|scanner|volume|n/a$|(sess|cell|trsp|bgin|epoc)$|response/r128$)"
    r"|\b(imp[ea]dances?|calibration|montage|video|battery|buffer|detector|detection|artifacts?"
    r"|artefacts?|blinks?|keep ?alive|actiCAP|(recording|acquisition|block|run|experiment)"
    r" ?(start|end|stop|begin|pause|resume)\w*|(start|end|stop) (of )?(recording|block|run))\b",
    re.IGNORECASE,
)
_SPIKE = re.compile(r"spikes?|sharp ?waves?|\b(spk|ied)s?(?![a-z])", re.IGNORECASE)
# A word of a mark that is a channel or a measure, such as T3-Av12, Cz or amp=80.
_DETAIL = re.compile(
    r"(?i)(?<![^\s,;:_(\[/-])(?=[^\s,;:_(\[/-]*[\d=]|(?:fp|af|fc|cp|po|[fcpo])z\b)"
)
_DENIAL = re.compile(r"\b(no|not|non|without|on|off|count|rate)\b", re.IGNORECASE)
_RESPONSE = re.compile(r"\b(resp(onse)?|button|press|key(press)?|rt)\d*\b", re.IGNORECASE)
_MIN_EVENTS, _MAX_KINDS = 5, 12
_RESPONSE_LASTS = 1.0  # seconds, with the baseline before the next event

_CHUNK = 2**17
_LONGEST_PULSE = 0.5  # seconds; a code that lasts longer is held until the next
_SETTLING = 0.004  # seconds that the bits of a code may take to arrive
_COMPOSITE = re.compile(r"STI ?(101|014)")
_ONE_BIT = re.compile(r"STI ?0(0\d|1[0-6])")


def choose_events(
    runs: Sequence[Continuous], names: list[str], notes: Notes
) -> tuple[Events, bool]:
    """Return the events asked for, else the spikes, else the stimuli; and whether they are spikes.

    Samples count through the runs, as if they were joined.
    """
    marks, triggers, details = _all_events(runs)
    events = triggers | marks
    usable = {name: samples for name, samples in events.items() if is_event(name)}
    frequent = {name: samples for name, samples in usable.items() if len(samples) >= _MIN_EVENTS}
    sfreq = runs[0].raw.info["sfreq"]

    def is_spike(name: str) -> bool:
        # "sharp" is also what a picture can be, and then another condition stands beside it.
        rivals = [other for other in frequent if not re.search("sharp|spike", other, re.I)]
        is_sharp = "sharp" in name.lower() and not rivals
        return names_spike(name) or (is_sharp and not _DENIAL.search(_words(name)))

    if names and (events or details):
        chosen = {n: s for wanted in names for n, s in _named(wanted, events, details).items()}
        are_spikes = all(map(is_spike, chosen))
        for name, leader in ({} if are_spikes else _followers(chosen, sfreq)).items():
            notes.warn(
                f"Most {name!r} events closely follow {leader!r}, so their baseline holds its "
                "response, which is taken as noise for all conditions. Fit them in separate runs."
            )
        _tell_pooling(runs, chosen, events, notes)
        return chosen, are_spikes
    counts = listed((f"{name!r} ({len(samples)})" for name, samples in events.items()), 20)
    if not usable:
        only = f" It has only the marks {counts}; --event takes any of them." if events else ""
        raise ValueError(
            "The recording is continuous and has no annotation or trigger to average on. Mark the "
            f"events, give an evoked or epochs file, or fit a rhythm with --band.{only}"
        )
    spikes = {name: samples for name, samples in usable.items() if is_spike(name)}
    if frequent and sum(map(len, spikes.values())) < _MIN_EVENTS:
        spikes = {}
    chosen = (
        _pooled(spikes)
        or {name: samples for name, samples in frequent.items() if name in marks}
        or frequent
        or (usable if len(usable) == 1 else {})
    )
    followers = {} if spikes else _followers(chosen, sfreq)
    chosen = {name: samples for name, samples in chosen.items() if name not in followers}
    if not 0 < len(chosen) <= _MAX_KINDS:
        raise ValueError(f"Choose what to average with --event. The recording has {counts}.")
    if len(events) > 1:
        notes.add(f"Of the events {counts}, these were chosen: {listed(map(repr, chosen), 20)}.")
    for name, leader in followers.items():
        notes.warn(
            f"The {name!r} events were left out: most closely follow {leader!r}, so their baseline "
            f"holds its response. To fit them alone, give --event {name!r}."
        )
    # A trigger code may only repeat an annotation.
    known = np.concatenate([events[name] for name in followers] + [*chosen.values()])
    known = known[:, None] + np.arange(-2, 3)
    if others := [name for name, own in frequent.items() if np.isin(own, known).mean() < 0.5]:
        notes.warn(f"The events {listed(map(repr, others))} were not fitted. --event takes them.")
    _tell_pooling(runs, chosen, events, notes)
    return chosen, bool(spikes)


def named_events(runs: Sequence[Continuous], name: str) -> Events:
    """Return the samples of the marks or trigger codes that a name stands for."""
    marks, triggers, details = _all_events(runs)
    if not (marks or triggers or details):
        raise ValueError(f"The recording has no annotation or trigger. Add the mark {name!r}.")
    return _named(name, triggers | marks, details)


def _tell_pooling(runs: Sequence[Continuous], chosen: Events, events: Events, notes: Notes) -> None:
    """Name the other spellings that a condition leaves out, and the differences that it pools."""
    for name, samples in chosen.items():
        others = {
            other: count
            for other, own in events.items()
            if other != name and letters(other) == letters(name)
            if (count := np.sum(~np.isin(own, samples)))
        }
        if others:
            counts = listed(f"{other!r} ({count})" for other, count in others.items())
            notes.warn(
                f"The events {counts} were not counted as {name!r}. To pool them, give --event "
                f"{name + '=' + ','.join([name, *others])!r}."
            )
        for run in runs:
            for column, values in run.pooled.get(name, {}).items():
                # Beside other conditions, a further column is more likely a detail.
                (notes.warn if column == "value" or len(chosen) == 1 else notes.add)(
                    f"The {name!r} events differ in their {column} ({listed(values, 12)}), and "
                    f"were pooled. To keep them apart, give --event-column {column}."
                )


def _all_events(runs: Sequence[Continuous]) -> list[Events]:
    """Return the annotations, the trigger codes, and the other names of either."""
    kinds: list[dict[str, list[int]]] = [defaultdict(list) for _ in range(3)]
    plain = _spike_names([text.strip() for run in runs for text, _, _ in run.marks()])
    for run, offset in with_offsets(runs):
        for text, start, _ in run.marks():
            kinds[0][plain.get(text := text.strip(), text)].append(offset + start)
            if text in plain:
                kinds[2][text].append(offset + start)
        triggers = read_triggers(run.raw)
        for kind, found in ((1, triggers.events), (2, triggers.details), (2, run.details)):
            for name, samples in found.items():
                kinds[kind][name] += (offset + samples).tolist()
    return [{name: np.unique(kind[name]) for name in sorted(kind, key=_order)} for kind in kinds]


def _spike_names(texts: list[str]) -> dict[str, str]:
    """Return the marks of spikes that also hold channels or measures, and their names without."""
    counts, names = Counter(filter(names_spike, texts)), {}
    for text in counts:
        first, *rest = _DETAIL.split(text)
        # Details before the word go one by one. With the first one after it goes all the rest.
        name = next(part for part in [first, *rest, text] if names_spike(part))
        name = name if name == first else re.sub(r"^[^\s,;:_]*[\s,;:_]+", "", name)
        if names_spike(name := name.strip(" ,;:_([/-")) and name != text:
            names[text] = name
    # Numbers that recur, as in "spike 1" and "spike 2", are the user's own kinds.
    numbered = [text for text, name in names.items() if text.removeprefix(name)[1:].isdecimal()]
    are_kinds = 2 * len(numbered) <= sum(counts[text] for text in numbered)
    return {text: name for text, name in names.items() if not (are_kinds and text in numbered)}


def _order(name: str) -> tuple[int, str]:
    return len(name) if name.isdecimal() else 99, name


def _words(name: str) -> str:
    return re.sub(r"[_-]", " ", name)


def names_spike(name: str) -> bool:
    """Tell whether a mark or a condition is named as a spike or a sharp wave."""
    return bool(_SPIKE.search(_words(name))) and not _DENIAL.search(_words(name))


def is_event(name: str) -> bool:
    """Tell whether a mark may be a stimulus or a response, and not just bookkeeping."""
    return bool(name) and not (is_bad(name) or is_splice(name) or _BOOKKEEPING.search(_words(name)))


def _pooled(spikes: Events) -> Events:
    """Join the spellings of marks that were typed by hand, such as "Spike" and "spike"."""
    pooled: Events = {}
    spelling: dict[str, str] = {}
    for text, samples in spikes.items():
        name = spelling.setdefault(squeezed(text), text)
        pooled[name] = np.union1d(pooled.get(name, samples), samples)
    return pooled


def _named(wanted: str, events: Events, details: Events) -> Events:
    """Return the events of a name, or pool those of "name=a,b,c"."""
    if wanted not in details | events and "=" in wanted:
        label, _, parts = wanted.partition("=")
        pooled = [s for part in parts.split(",") for s in _named(part, events, details).values()]
        return {label: np.unique(np.concatenate(pooled))}
    try:
        found = {name: events[name] for name in matches(wanted, events, "event")}
    except ValueError:
        found = {n: (details | events)[n] for n in matches(wanted, events | details, "event")}
    if _SPIKE.search(_words(wanted)):
        same = {name: s for name, s in events.items() if squeezed(name) == squeezed(wanted)}
        return _pooled(found | same)
    return found


def _followers(events: Events, sfreq: float) -> dict[str, str]:
    """Find the kinds of event that come on the heels of another, as responses do on stimuli."""
    if len(events) < 2:
        return {}
    names = list(events)
    kinds = np.repeat(np.arange(len(names)), [len(samples) for samples in events.values()])
    times = np.concatenate([*events.values()]) / sfreq
    order = np.argsort(times, kind="stable")
    kinds, times = kinds[order], times[order]
    before, after = np.diff(times, prepend=-np.inf), np.diff(times, append=np.inf)
    previous = np.roll(kinds, 1)
    is_response = np.array([bool(_RESPONSE.search(_words(name))) for name in names])
    found = {}
    for kind, name in enumerate(names):
        own = kinds == kind
        # In a steady stream of stimuli each follows another, but none more closely than the next.
        closer = (before < 0.75 * after) | is_response[kind]
        close = own & (previous != kind) & (before > 0) & (before < _RESPONSE_LASTS) & closer
        if not is_response[kind]:
            close &= ~is_response[previous]
        if close.sum() > own.sum() / 2:
            found[name] = names[np.bincount(previous[close]).argmax()]
    return found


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
