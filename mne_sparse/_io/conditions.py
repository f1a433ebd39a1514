"""From a subject's files to the conditions to fit: averages, trials, or a rhythm's stretches."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._prepare.channels import USABLE, head_movement
from .._prepare.response import Recording
from .._prepare.screen import dead_channels, good_types
from .._prepare.segments import MIN_PIECES
from .._solvers.kernels.spikes import REACH
from .._solvers.types import FloatArray, IntArray
from .._utils.memory import check_memory
from .._utils.notes import Notes, listed
from .._utils.progress import working
from .events import choose_events, is_event, names_spike
from .names import condition_name, distinct, file_labels, matches, one_condition
from .recordings import Contents, open_runs
from .spikes import aligned_as_one, spike_samples
from .trials import (
    REJECTED,
    SPOILT,
    Continuous,
    Files,
    Plan,
    Span,
    Tally,
    by_run,
    cut,
    reject_gross,
    usable_band,
    with_offsets,
)

_DIFFERENCE = re.compile(r"\s-\s|\)\s*-|minus|diff|\bvs\b|mmn|contrast", re.IGNORECASE)
_SAME = 0.01  # of an average's size; what rounding in a text export leaves

_SHORTEST_STATE = 1.0  # seconds; a briefer annotation marks an event
_TRIAL, _BASELINE = 2.0, -1.0  # seconds after and before an event, unless the user says


@dataclass(frozen=True)
class Loaded:
    """A subject's conditions, and the plan with the defaults that suit them."""

    conditions: dict[str, Any]  # Evoked or Epochs; for a rhythm, Epochs or Raw
    plan: Plan
    tallies: dict[str, Tally] = field(default_factory=dict)
    derived: list[str] = field(default_factory=list)  # averages that were computed from the others
    control: Any = None  # of a rhythm


def load_conditions(paths: Sequence[Path], plan: Plan, notes: Notes) -> Loaded:
    """Return the conditions of a file, or of several runs of continuous data."""
    with working(f"reading {paths[0].name}"):
        return conditions_of(open_runs(paths, plan, notes), plan, notes)


def conditions_of(opened: list[Contents], plan: Plan, notes: Notes) -> Loaded:
    """Return the conditions of opened files."""
    runs = [contents for contents in opened if isinstance(contents, Continuous)]
    if len(runs) == len(opened):
        return _cut_conditions(runs, plan, notes)
    contents: Any = opened[0]
    if len(opened) > 1:
        if not all(isinstance(contents, mne.BaseEpochs) for contents in opened):
            raise ValueError("Only runs that are all continuous or all epochs can be joined.")
        contents = _joined(opened)

    if plan.epoch:
        notes.warn("--epoch was ignored, as the file is already cut. Use --tmin and --tmax.")
    for part in contents if isinstance(contents, list) else [contents]:
        if plan.band and any(band := usable_band(plan.band, part.info["sfreq"])):
            part.filter(*band)
            notes.add(describe_band(band))
        if plan.baseline and plan.remove_baseline:
            part.apply_baseline(plan.baseline)
            span = describe_span(plan.baseline, part.times)
            notes.add(f"The mean of the baseline, {span}, was removed.")
    conditions = split_conditions(contents)
    chosen = [name for wanted in plan.names for name in matches(wanted, conditions, "condition")]
    conditions = {name: conditions[name] for name in chosen or conditions}
    if plan.sort and (plan.spikes or all(map(names_spike, conditions))):
        plan = replace(plan, spikes=True)
    if isinstance(contents, list):
        return Loaded(conditions, plan, {}, [] if plan.spikes else _derived(conditions, notes))
    tallies = {name: Tally(len(epochs), Counter()) for name, epochs in conditions.items()}
    for name, epochs in conditions.items():
        if epochs.metadata is not None and REJECTED in epochs.metadata:
            flags = epochs.metadata[REJECTED].to_numpy(bool)
            if flags.all():
                raise ValueError(
                    f"The file flags every {name!r} trial as rejected. Choose the others with "
                    "--condition."
                )
            times = epochs.events[flags, 0] / epochs.info["sfreq"]
            tallies[name].lost_times = dict.fromkeys(times.tolist(), REJECTED)
            epochs.drop(flags, REJECTED, verbose="error")
            tallies[name].lost[REJECTED] += int(flags.sum())
    if not plan.spikes:  # sort_marks rejects and counts those, kind by kind.
        _reject(conditions, tallies, plan, notes)
        for name, tally in tallies.items():
            if tally.kept < tally.found:
                tally.tell(name, plan.evoked, notes)
    return Loaded(conditions, replace(plan, epoch=None), tallies)


def _reject(conditions: Any, tallies: dict[str, Tally], plan: Plan, notes: Notes) -> None:
    for name, count in reject_gross(conditions, plan.reject, notes).items() if plan.reject else ():
        tallies[name].lost[SPOILT] += count


def _joined(runs: list[Any]) -> mne.BaseEpochs:
    """Join epochs by the names of their conditions, whose codes differ between files."""
    codes = {n: code for code, n in enumerate(sorted({n for r in runs for n in r.event_id}), 1)}
    bads = sorted({name for run in runs for name in run.info["bads"]})
    for run in runs:
        new = {code: codes[name] for name, code in run.event_id.items()}
        run.events[:, 2] = [new[code] for code in run.events[:, 2]]
        run.event_id, run.info["bads"] = {name: codes[name] for name in run.event_id}, bads
    return mne.concatenate_epochs(runs, verbose="error")


def split_conditions(contents: list[mne.Evoked] | mne.BaseEpochs) -> dict[str, Recording]:
    """Name each average, or the trials of each kind of event."""
    if isinstance(contents, mne.BaseEpochs):
        kinds = {name: contents.events[:, 2] == code for name, code in contents.event_id.items()}
        return {name: contents[chosen] for name, chosen in kinds.items() if chosen.any()}
    return dict(zip(distinct([condition_name(e.comment) for e in contents]), contents, strict=True))


def _derived(averages: dict[str, mne.Evoked], notes: Notes) -> list[str]:
    """Find the difference waves and pooled averages that are stored beside their parts."""
    naves = [evoked.nave for evoked in averages.values()]

    def looks_derived(name: str) -> bool:
        pools = len(naves) > 2 and 2 * averages[name].nave == sum(naves)
        return pools or bool(_DIFFERENCE.search(name))

    parts: dict[tuple[Any, ...], list[np.ndarray]] = {}
    derived = []
    for name in sorted(averages, key=looks_derived):
        evoked = averages[name]
        # Each may have had its own baseline removed since.
        data = np.nan_to_num(evoked.get_data("data", exclude=()), posinf=0, neginf=0)
        vector = (data - data.mean(axis=1, keepdims=True)).ravel()
        others = parts.setdefault((*evoked.ch_names, len(evoked.times)), [])
        if len(others) > 1 and vector.any():
            basis = np.transpose(others)
            left = vector - basis @ np.linalg.lstsq(basis, vector)[0]
            if np.linalg.norm(left) < _SAME * np.linalg.norm(vector):
                derived.append(name)
                notes.add(
                    f"{name!r} is a sum or difference of other conditions, so it was not counted "
                    "as more data for their sources."
                )
                continue
        others.append(vector)
    return derived


def _cut_conditions(runs: Sequence[Continuous], plan: Plan, notes: Notes) -> Loaded:
    """Filter continuous data, and cut the trials of each kind of event."""
    info = joint_info(runs, notes)
    events, spikes = choose_events(runs, plan.names, notes)
    spikes = (spikes or plan.spikes) and plan.evoked
    is_unsorted = spikes and plan.sort
    to_peak = plan.tmin is None and plan.tmax is None
    plan = _with_defaults(plan, spikes, notes)
    assert plan.epoch and plan.band
    sfreq, names = info["sfreq"], info.ch_names
    low, high = band = usable_band(plan.band, sfreq)
    if any(band):
        notes.add(describe_band(band))
        edges = dict(highpass=max(info["highpass"], low or 0))
        info = mne.Info({**info, **edges, "lowpass": min(info["lowpass"], high or np.inf)})
    good = np.isin(good_types(info), USABLE)
    for name, own in events.items() if spikes else ():
        channels = np.compress(good, names).tolist()
        events[name] = spike_samples(runs, channels, own, plan.align, name, notes)
    first, last = (round(time * sfreq) for time in plan.epoch)
    slack = round(REACH * sfreq) if spikes and plan.align else 0
    lags = range(first - slack, last + slack + 1)

    samples = np.unique(np.concatenate([*events.values()]))
    pieces = [cut(run, names, good, own, lags, band) for run, _, own in by_run(runs, samples)]
    trials = np.concatenate([data for data, _ in pieces]) if len(runs) > 1 else pieces[0][0]
    reasons = np.array([reason for _, own in pieces for reason in own], object)
    del pieces

    baseline = plan.baseline or ((None, 0.0) if first < 0 else None)
    baseline = baseline if plan.evoked else None
    conditions, tallies = {}, {}
    for name, own in events.items():
        rows = np.searchsorted(samples, own)
        tally = tallies[name] = Tally(len(rows), Counter(filter(None, reasons[rows])))
        if not tally.kept:
            raise ValueError(
                f"None of the {len(rows)} {name!r} events has data from {plan.epoch[0]:g} to "
                f"{plan.epoch[1]:g} s around it ({tally.reasons()}). Shorten --epoch, or choose "
                "another --event."
            )
        tally.lost_times = {
            samples[row].item() / sfreq: reasons[row] for row in rows if reasons[row]
        }
        rows = rows[reasons[rows] == ""]
        data = trials[rows]
        if slack and not is_unsorted:
            data = aligned_as_one(data, info, -lags.start, slack, to_peak, name, notes)
        table = np.column_stack([samples[rows], np.zeros_like(rows), np.ones_like(rows)])
        conditions[name] = mne.EpochsArray(
            data,
            info,
            table,
            (lags.start if is_unsorted else first) / sfreq,
            {name: 1},
            baseline=baseline,
            proj=False,
            verbose=False,
        )
    if not is_unsorted:
        _reject(conditions, tallies, plan, notes)
        for name, tally in tallies.items():
            tally.tell(name, plan.evoked, notes)
        times = conditions[name].times
        removed = f", less their mean {describe_span(baseline, times)}" if baseline else ""
        notes.add(f"Trials run from {plan.epoch[0]:g} to {plan.epoch[1]:g} s{removed}.")
    return Loaded(conditions, plan, tallies)


def joint_info(runs: Sequence[Continuous], notes: Notes) -> mne.Info:
    """Describe the channels that all runs have, but for trigger lines. Bad in one is bad in all."""
    infos = [run.raw.info for run in runs]
    if len(rates := {info["sfreq"] for info in infos}) > 1:
        raise ValueError(f"The runs differ in sampling rate ({rates}). Resample them alike.")
    kinds = infos[0].get_channel_types()
    rows = [
        row
        for row, name in enumerate(infos[0].ch_names)
        if kinds[row] != "stim" and all(name in info.ch_names for info in infos)
    ]
    info = mne.pick_info(infos[0], rows, verbose="error")
    bads = {name for own in infos for name in own["bads"]}
    is_dead = np.any([dead_channels(run.glimpses(info.ch_names)) for run in runs], axis=0)
    if dead := sorted(set(np.compress(is_dead, info.ch_names).tolist()) - bads):
        notes.add(f"Marked as bad, as they hold no numbers: {listed(dead)}.")
    info["bads"] = [name for name in info.ch_names if name in bads or name in dead]
    if len(runs) > 1:
        notes.add(f"{len(runs)} runs were joined.")
        if moved := max(head_movement(infos[0], own) for own in infos):
            notes.warn(
                f"The head moved {1e3 * moved:.0f} mm between runs, which blurs the sources. Bring "
                "them to one position with mne.preprocessing.maxwell_filter."
            )
    return info


def _with_defaults(plan: Plan, spikes: bool, notes: Notes) -> Plan:
    """Fill in what suits evoked responses, or spikes, which begin before their marks."""
    start, end = (-0.6, 0.3) if spikes else (-0.2, 0.8)
    if spikes and not plan.sort and plan.baseline is None and (plan.epoch or (start,))[0] <= -0.3:
        plan = replace(plan, baseline=(None, min(-0.2, plan.tmin or 0)))
    if spikes and not plan.sort and plan.tmin is None and plan.tmax is None:
        plan = replace(plan, tmin=-0.03, tmax=0.03)
        notes.add("The events are spikes, so the window is 30 ms on either side of them.")
    times = [t for t in (plan.tmin, plan.tmax, *(plan.baseline or ())) if t is not None]
    if any(abs(time) > 10 for time in times) and not plan.epoch:
        raise ValueError("A time is over 10 s from the event. Give times in seconds, not ms.")
    if plan.tmin is not None and plan.tmin < 0:
        times.append(plan.tmin - 0.2)
    epoch = plan.epoch or (min([start, *times]), max([end, *times]))
    band = plan.band or (1.0 if spikes else 0.1, 40.0)
    return replace(plan, epoch=epoch, band=band, spikes=spikes)


def describe_band(band: Span) -> str:
    """Say how the data were filtered."""
    low, high = band
    passed = (
        f"{low:g} to {high:g}" if low and high else f"above {low:g}" if low else f"below {high:g}"
    )
    return f"The data were filtered (zero-phase FIR, {passed} Hz)."


def describe_span(span: Span, times: FloatArray) -> str:
    """Give an interval in words, with the data's ends for its open ones."""
    start, end = (times[i] if span[i] is None else span[i] for i in (0, -1))
    return f"from {start:.3g} to {end:.3g} s"


def load_ongoing(files: Files, notes: Notes) -> Loaded:
    """Return the whole recording, or the conditions named, and their control."""
    if not isinstance(files.control, list):
        return _ongoing(files.paths, files.plan, files.control, notes)
    if not files.control:
        raise ValueError("The subject has no recording of the task or session given as --control.")
    file_labels([*files.control, *files.paths])  # It refuses a file that is its own control.
    own, other = (
        _ongoing(paths, files.plan, None, notes) for paths in (files.paths, files.control)
    )
    names = listed(path.name for path in files.control)
    if len(other.conditions) > 1:
        raise ValueError(
            f"--control {names} holds several conditions ({', '.join(other.conditions)}). Choose "
            "one for both files with --condition or --event."
        )
    notes.add(f"The control is {names}.")
    return replace(own, control=other.conditions.popitem()[1])


def _ongoing(paths: Sequence[Path], plan: Plan, control: str | None, notes: Notes) -> Loaded:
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
            return Loaded({"recording": _as_raw(runs, None, notes)}, plan)
        names = names or _other_kinds(runs, control, notes)
        events = choose_events(runs, [*names, *filter(None, [control])], Notes(quiet=True))[0]
        states = {name: _spans(runs, name, samples) for name, samples in events.items()}
        is_timed = plan.epoch or plan.baseline or plan.tmin is not None or plan.tmax is not None
        if not is_timed and all(map(len, states.values())):
            for name, spans in states.items():
                seconds = np.diff(spans).sum() / runs[0].raw.info["sfreq"]
                notes.add(f"{name!r} is {len(spans)} annotated span(s), {seconds:.0f} s in all.")
            raws = {name: _as_raw(runs, spans, notes) for name, spans in states.items()}
            return _split(Loaded(raws, plan), control)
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
    return _split(conditions_of(opened, replace(plan, names=names), notes), control)


def _other_kinds(runs: Sequence[Continuous], control: str | None, notes: Notes) -> list[str]:
    """Return the states that the recording annotates, however rare, or else its events."""
    states = {text for run in runs for text, _, _ in _states(run)}
    return sorted(states) if control and len(states) > 1 else [*choose_events(runs, [], notes)[0]]


def _states(run: Continuous) -> list[tuple[str, int, int]]:
    least = _SHORTEST_STATE * run.raw.info["sfreq"]
    return [(text.strip(), a, b) for text, a, b in run.marks() if b - a >= least and is_event(text)]


def _split(loaded: Loaded, control: str | None) -> Loaded:
    """Set the control apart from the other conditions."""
    if control is None:
        return loaded
    name = one_condition(control.partition("=")[0], loaded.conditions)
    if len(loaded.conditions) == 1:
        raise ValueError(f"There is nothing to compare with {name!r}. Name it with --event.")
    return replace(loaded, control=loaded.conditions.pop(name))


def _spans(runs: Sequence[Continuous], name: str, onsets: IntArray) -> IntArray:
    """Return the start and stop of the lasting annotations that begin at these samples."""
    spans = set()
    for run, offset in with_offsets(runs):
        own = [
            (text, offset + a, offset + b) for text, a, b in _states(run) if offset + a in onsets
        ]
        # Another annotation may begin at the same sample.
        spans |= {(a, b) for text, a, b in own if text == name} or {(a, b) for _, a, b in own}
    return np.array(sorted(spans) if 2 * len(spans) > len(onsets) else [], int).reshape(-1, 2)


def _as_raw(runs: Sequence[Continuous], spans: IntArray | None, notes: Notes) -> mne.io.BaseRaw:
    """Join runs, with pauses and all but the spans annotated as bad. Load them only if need be."""
    info, parts, usable = joint_info(runs, notes), [], []
    for run, offset in with_offsets(runs):
        if run.block > 1 or (run.scale is not None and np.any(run.scale != 1)) or len(runs) > 1:
            check_memory(
                16.0 * run.raw.n_times * info["nchan"], "The recording", "Give a shorter one."
            )
            parts.append(run.get(info.ch_names, 0, run.raw.n_times))
        usable += (offset + run.stretches()).tolist()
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
    gaps += [(end, raw.n_times - end)] * int(end < raw.n_times)
    onsets, lengths = np.reshape(gaps, (-1, 2)).T / info["sfreq"]
    return raw.set_annotations(mne.Annotations(onsets, lengths, "BAD_unused"), emit_warning=False)
