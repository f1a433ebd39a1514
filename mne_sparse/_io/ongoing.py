"""From a subject's files to the stretches or trials in which to compare a rhythm."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._prepare.segments import MIN_PIECES
from .._solvers.types import IntArray
from .._utils.memory import check_memory
from .._utils.notes import Notes, listed
from .conditions import conditions_of, joint_info, open_runs
from .continuous import Continuous
from .events import choose_events, is_event
from .names import file_labels, matches
from .trials import Files, Plan, Tally

_SHORTEST_STATE = 1.0  # seconds; a briefer annotation marks an event
_TRIAL, _BASELINE = 2.0, -1.0  # seconds after and before an event, unless the user says


@dataclass(frozen=True)
class Ongoing:
    """Each condition and the control, as Raw or Epochs."""

    conditions: dict[str, Any]
    control: Any
    tallies: dict[str, Tally]


def load_ongoing(files: Files, notes: Notes) -> Ongoing:
    """Return the whole recording, or the conditions named, and their control."""
    if not isinstance(files.control, list):
        return _load(files.paths, files.plan, files.control, notes)
    if not files.control:
        raise ValueError("The subject has no recording of the task or session given as --control.")
    file_labels([*files.control, *files.paths])  # It refuses a file that is its own control.
    own, other = (_load(paths, files.plan, None, notes) for paths in (files.paths, files.control))
    names = listed(path.name for path in files.control)
    if len(other.conditions) > 1:
        raise ValueError(
            f"--control {names} holds several conditions ({', '.join(other.conditions)}). Choose "
            "one for both files with --condition or --event."
        )
    notes.add(f"The control is {names}.")
    return replace(own, control=other.conditions.popitem()[1])


def _load(paths: Sequence[Path], plan: Plan, control: str | None, notes: Notes) -> Ongoing:
    opened = open_runs(paths, plan, notes)
    if any(isinstance(contents, list) for contents in opened):
        raise ValueError(
            "The file holds averages, in which rhythms cancel. Give raw data or epochs for --band."
        )
    runs = [contents for contents in opened if isinstance(contents, Continuous)]
    plan = replace(plan, remove_baseline=False, evoked=False)
    names = plan.names
    if runs:
        if not (names or control or plan.baseline or plan.epoch):
            return Ongoing({"recording": _as_raw(runs, None, notes)}, None, {})
        names = names or _other_kinds(runs, control, notes)
        events = choose_events(runs, [*names, *filter(None, [control])], Notes(quiet=True))[0]
        states = {name: _spans(runs, name, samples) for name, samples in events.items()}
        is_timed = plan.epoch or plan.baseline or plan.tmin is not None or plan.tmax is not None
        if not is_timed and all(map(len, states.values())):
            for name, spans in states.items():
                seconds = np.diff(spans).sum() / runs[0].raw.info["sfreq"]
                notes.add(f"{name!r} is {len(spans)} annotated span(s), {seconds:.0f} s in all.")
            raws = {name: _as_raw(runs, spans, notes) for name, spans in states.items()}
            return _split(raws, control, {})
        few = [name for name, samples in events.items() if len(samples) < MIN_PIECES]
        if few and not is_timed:
            raise ValueError(
                f"Too little data: {few[0]!r} has {len(events[few[0]])} mark(s) with no duration. "
                "If they are the starts of blocks, say how long those last, as with --epoch 0 30."
            )
        start = plan.tmin or 0.0
        if plan.baseline:
            start = min(start, _BASELINE if plan.baseline[0] is None else plan.baseline[0])
        end = _TRIAL if plan.tmax is None else plan.tmax
        plan = replace(plan, epoch=plan.epoch or (start, end), band=(None, None))
    names = [*names, control] if names and control else names
    loaded = conditions_of(opened, replace(plan, names=names), notes)
    return _split(loaded.conditions, control, loaded.tallies)


def _other_kinds(runs: Sequence[Continuous], control: str | None, notes: Notes) -> list[str]:
    """Return the states that the recording annotates, however rare, or else its events."""
    states = {text for run in runs for text, _, _ in _states(run)}
    return sorted(states) if control and len(states) > 1 else [*choose_events(runs, [], notes)[0]]


def _states(run: Continuous) -> list[tuple[str, int, int]]:
    least = _SHORTEST_STATE * run.raw.info["sfreq"]
    return [(text.strip(), a, b) for text, a, b in run.marks() if b - a >= least and is_event(text)]


def _split(conditions: dict[str, Any], control: str | None, tallies: dict[str, Tally]) -> Ongoing:
    if control is None:
        return Ongoing(conditions, None, tallies)
    found = matches(control.partition("=")[0], conditions, "condition")
    if len(found) > 1:
        raise ValueError(f"--control {control} could be any of {found}. Give one of these.")
    reference = conditions.pop(found[0])
    if not conditions:
        raise ValueError(f"There is nothing to compare with {found[0]!r}. Name it with --event.")
    return Ongoing(conditions, reference, tallies)


def _spans(runs: Sequence[Continuous], name: str, onsets: IntArray) -> IntArray:
    """Return the start and stop of the lasting annotations that begin at these samples."""
    spans, offset = set(), 0
    for run in runs:
        own = [
            (text, offset + a, offset + b) for text, a, b in _states(run) if offset + a in onsets
        ]
        # Another annotation may begin at the same sample.
        spans |= {(a, b) for text, a, b in own if text == name} or {(a, b) for _, a, b in own}
        offset += int(run.raw.n_times)
    return np.array(sorted(spans) if 2 * len(spans) > len(onsets) else [], int).reshape(-1, 2)


def _as_raw(runs: Sequence[Continuous], spans: IntArray | None, notes: Notes) -> mne.io.BaseRaw:
    """Join runs, with pauses and all but the spans annotated as bad. Load them only if need be."""
    info, parts, usable, offset = joint_info(runs, notes), [], [], 0
    for run in runs:
        if run.block > 1 or (run.scale is not None and np.any(run.scale != 1)) or len(runs) > 1:
            check_memory(
                16.0 * run.raw.n_times * info["nchan"], "The recording", "Give a shorter one."
            )
            parts.append(run.get(info.ch_names, 0, run.raw.n_times))
        usable += (offset + run.stretches()).tolist()
        offset += int(run.raw.n_times)
    if parts:
        raw = mne.io.RawArray(np.hstack(parts), info, verbose="error")
    else:
        raw = runs[0].raw.copy()
        raw.info["bads"] = info["bads"]
    if spans is not None:
        usable = [[max(a, c), min(b, d)] for a, b in usable for c, d in spans.tolist()]
    gaps, end = [], 0
    for start, stop in sorted(pair for pair in usable if pair[0] < pair[1]):
        if start >= end and start:
            gaps.append((end, max(start - end, 1)))  # A pause has no length, and takes a sample.
        end = max(end, stop)
    gaps += [(end, offset - end)] * (end < offset)
    onsets, lengths = np.reshape(gaps, (-1, 2)).T / info["sfreq"]
    return raw.set_annotations(mne.Annotations(onsets, lengths, "BAD_unused"), emit_warning=False)
