"""From a file's contents to the conditions to fit."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._problem.conditions import Recording
from .._problem.notes import Notes, listed
from .._solvers.types import IntArray
from .montage import Montage, apply_montage
from .recordings import condition_name, read_recording, split_conditions

Span = tuple[float | None, float | None]

_NOT_AN_EVENT = re.compile(
    r"bad|edge|boundary|new segment|sync ?status|recording (start|end)", re.IGNORECASE
)
_SPIKE = re.compile(r"spike|sharp|\bspk|\bied", re.IGNORECASE)
_MIN_EVENTS, _MAX_KINDS = 5, 12


@dataclass(frozen=True)
class Plan:
    """What the user asked for; None where they did not say."""

    names: list[str]
    tmin: float | None = None
    tmax: float | None = None
    baseline: Span | None = None
    epoch: tuple[float, float] | None = None
    band: Span | None = None
    montage: Montage | None = None


def load_conditions(path: Path, plan: Plan, notes: Notes) -> tuple[dict[str, Recording], Plan]:
    """Return a file's conditions, and the plan with the defaults that suit the file."""
    contents = read_recording(path)
    parts = contents if isinstance(contents, list) else [contents]
    if not parts:
        raise ValueError("The file holds only standard errors. Give one with averages.")
    if plan.montage:
        for part in parts:
            apply_montage(part, plan.montage, notes)
    if isinstance(contents, mne.io.BaseRaw):
        return _cut(contents, plan, notes)

    if plan.epoch:
        notes.warn("--epoch was ignored, as the file is already cut. Use --tmin and --tmax.")
    for part in parts:
        if plan.band:
            _filter(part, plan.band, notes)
        if plan.baseline:
            part.apply_baseline(plan.baseline)
            notes.add(f"The mean of the baseline, {_describe(plan.baseline, part)}, was removed.")
    conditions = split_conditions(contents)
    chosen = [name for wanted in plan.names for name in _matches(wanted, conditions, "condition")]
    return {name: conditions[name] for name in chosen or conditions}, plan


def _cut(raw: mne.io.BaseRaw, plan: Plan, notes: Notes) -> tuple[dict[str, Recording], Plan]:
    """Filter continuous data, and cut the trials of each kind of event."""
    events = _choose_events(raw, plan.names, notes)
    plan = _with_defaults(plan, all(_SPIKE.search(name) for name in events), notes)
    assert plan.epoch and plan.band
    _filter(raw, plan.band, notes)
    baseline = plan.baseline or ((None, 0.0) if plan.epoch[0] < 0 else None)
    conditions = {}
    for name, samples in events.items():
        table = np.column_stack([samples, np.zeros_like(samples), np.ones_like(samples)])
        # Trials beyond the recording or in spans annotated as bad are counted below.
        with mne.use_log_level("error"):
            epochs = mne.Epochs(
                raw, table, {name: 1}, *plan.epoch, baseline, proj=False, preload=True
            )
        if not len(epochs):
            raise ValueError(
                f"None of the {len(samples)} {name!r} events has data from {plan.epoch[0]:g} to "
                f"{plan.epoch[1]:g} s around it. Shorten --epoch, or choose another --event."
            )
        conditions[name] = epochs
        notes.add(f"{len(epochs)} of {len(samples)} {name!r} events were averaged.")
    removed = f", less their mean {_describe(baseline, epochs)}" if baseline else ""
    notes.add(
        f"Trials run from {plan.epoch[0]:g} to {plan.epoch[1]:g} s{removed}. Only those in spans "
        "annotated as bad were rejected; blinks and other artefacts were not removed."
    )
    return conditions, plan


def _with_defaults(plan: Plan, spikes: bool, notes: Notes) -> Plan:
    """Fill in what suits evoked responses, or spikes, which begin before their marks."""
    start, end = (-0.6, 0.3) if spikes else (-0.2, 0.8)
    if spikes and plan.baseline is None and (plan.epoch or (start,))[0] <= -0.3:
        plan = replace(plan, baseline=(None, min(-0.2, plan.tmin or 0)))
    if spikes and plan.tmin is None and plan.tmax is None:
        plan = replace(plan, tmin=-0.03, tmax=0.03)
        notes.add("The events are spikes, so the window is 30 ms on either side of their marks.")
    times = [t for t in (plan.tmin, plan.tmax, *(plan.baseline or ())) if t is not None]
    if any(abs(time) > 10 for time in times) and not plan.epoch:
        raise ValueError("A time is over 10 s from the event. Give times in seconds, not ms.")
    if plan.tmin is not None and plan.tmin < 0:
        times.append(plan.tmin - 0.2)
    epoch = plan.epoch or (min([start, *times]), max([end, *times]))
    return replace(plan, epoch=epoch, band=plan.band or (1.0 if spikes else 0.1, 40.0))


def _filter(recording: Any, band: Span, notes: Notes) -> None:
    low, high = band[0] or None, band[1]
    if high is not None and high >= recording.info["sfreq"] / 2:
        high = None
    if low or high:
        recording.filter(low, high)
        passed = (
            f"{low:g} to {high:g}"
            if low and high
            else f"above {low:g}"
            if low
            else f"below {high:g}"
        )
        notes.add(f"The data were filtered (zero-phase FIR, {passed} Hz).")


def _describe(span: Span, recording: Recording) -> str:
    start, end = (recording.times[i] if span[i] is None else span[i] for i in (0, -1))
    return f"from {start:.3g} to {end:.3g} s"


def _annotations(raw: mne.io.BaseRaw) -> dict[str, IntArray]:
    """Return the samples of each annotation. Case and spaces do not tell two apart."""
    events, codes = mne.events_from_annotations(raw, None, None, verbose="error")
    merged: dict[str, IntArray] = {}
    spelling: dict[str, str] = {}
    for text, code in codes.items():
        name, samples = (
            spelling.setdefault(_squeezed(text), text.strip()),
            events[events[:, 2] == code, 0],
        )
        merged[name] = np.union1d(merged.get(name, samples), samples)
    return merged


def _triggers(raw: mne.io.BaseRaw) -> dict[str, IntArray]:
    """Return the samples of each code on the trigger channel."""
    if "stim" not in raw.get_channel_types():
        return {}
    # BioSemi's status channel keeps the amplifier's state in its upper bits.
    mask = 2**16 - 1 if "Status" in raw.ch_names else None
    events = mne.find_events(raw, shortest_event=1, mask=mask, verbose="error")
    return {str(code): events[events[:, 2] == code, 0] for code in np.unique(events[:, 2])}


def _choose_events(raw: mne.io.BaseRaw, names: list[str], notes: Notes) -> dict[str, IntArray]:
    """Return the events that were asked for, or else the spikes, or else the frequent ones."""
    marks = _annotations(raw)
    events = _triggers(raw) | marks
    if names and events:
        return {
            name: samples for wanted in names for name, samples in _named(wanted, events).items()
        }
    events = {name: samples for name, samples in events.items() if not _NOT_AN_EVENT.match(name)}
    if not events:
        raise ValueError(
            "The recording is continuous and has no annotation or trigger to average on. Mark the "
            "events, or give an evoked or epochs file."
        )
    frequent = {name: samples for name, samples in events.items() if len(samples) >= _MIN_EVENTS}
    chosen = (
        {name: samples for name, samples in events.items() if _SPIKE.search(name)}
        or {name: samples for name, samples in frequent.items() if name in marks}
        or frequent
        or (events if len(events) == 1 else {})
    )
    counts = listed((f"{name!r} ({len(samples)})" for name, samples in events.items()), 20)
    if not 0 < len(chosen) <= _MAX_KINDS:
        raise ValueError(f"Choose what to average with --event. The recording has {counts}.")
    if len(events) > 1:
        notes.add(f"Of the events {counts}, these were chosen: {listed(map(repr, chosen), 20)}.")
    return chosen


def _named(wanted: str, events: dict[str, IntArray]) -> dict[str, IntArray]:
    """Return the events of a name, or pool those of "name=a,b,c"."""
    if wanted in events or "=" not in wanted:
        return {name: events[name] for name in _matches(wanted, events, "event")}
    label, _, parts = wanted.partition("=")
    pooled = [events[name] for part in parts.split(",") for name in _matches(part, events, "event")]
    return {label: np.unique(np.concatenate(pooled))}


def _matches(wanted: str, available: dict[str, Any], kind: str) -> list[str]:
    """Find a name as it is, or but for case and spaces, or as one part of names like a/b."""
    key = _squeezed(condition_name(wanted))
    found = (
        [name for name in available if name == wanted]
        or [name for name in available if _squeezed(name) == key]
        or [name for name in available if key in _squeezed(name).split("/")]
    )
    if not found:
        raise ValueError(
            f"There is no {kind} {wanted!r}. The file has {listed(map(repr, available), 20)}."
        )
    return found


def _squeezed(name: str) -> str:
    return "".join(name.casefold().split())
