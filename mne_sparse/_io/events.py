"""Which of a recording's events to average."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from .._prepare.annotations import is_bad, is_splice
from .._solvers.types import IntArray
from .._utils.notes import Notes, listed
from .continuous import Continuous
from .names import letters, matches, squeezed
from .triggers import read_triggers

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
    offset, plain = 0, _spike_names([text.strip() for run in runs for text, _, _ in run.marks()])
    for run in runs:
        for text, start, _ in run.marks():
            kinds[0][plain.get(text := text.strip(), text)].append(offset + start)
            if text in plain:
                kinds[2][text].append(offset + start)
        triggers = read_triggers(run.raw)
        for kind, found in ((1, triggers.events), (2, triggers.details), (2, run.details)):
            for name, samples in found.items():
                kinds[kind][name] += (offset + samples).tolist()
        offset += int(run.raw.n_times)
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
