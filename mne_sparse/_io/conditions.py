"""From a subject's files to the conditions to fit, which are cut if the data are continuous."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._head.channel_names import spellings
from .._prepare.channels import head_movement
from .._prepare.conditions import Recording
from .._solvers.kernels.spikes import REACH
from .._solvers.types import FloatArray
from .._utils.notes import Notes, listed
from .._utils.progress import working
from . import bids, sidecars
from .continuous import Continuous, parts_of
from .events import choose_events, names_spike
from .montage import apply_montage
from .names import condition_name, distinct, matches
from .recordings import Contents, read_recording
from .spikes import aligned_as_one, spike_samples
from .trials import (
    REJECTED,
    Plan,
    Span,
    Tally,
    cut,
    dead_channels,
    not_scalp,
    reject_gross,
    usable_band,
)

_DIFFERENCE = re.compile(r"\s-\s|\)\s*-|minus|diff|\bvs\b|mmn|contrast", re.IGNORECASE)
_SAME = 0.01  # of an average's size; what rounding in a text export leaves


@dataclass(frozen=True)
class Loaded:
    """A subject's conditions, and the plan with the defaults that suit them."""

    conditions: dict[str, Recording]
    plan: Plan
    tallies: dict[str, Tally]
    derived: list[str]  # averages that were computed from the others


def open_runs(paths: Sequence[Path], plan: Plan, notes: Notes) -> list[Contents]:
    """Open the runs of one subject. A copy of an earlier one is left out."""
    opened: dict[Path, Contents] = {}
    for path in paths:
        contents = _open(path, plan, notes)
        if twin := next((p for p, other in opened.items() if _is_copy(contents, other)), None):
            notes.warn(f"{path.name} was not used, as it holds the same data as {twin.name}.")
        else:
            opened[path] = contents
    return list(opened.values())


def _is_copy(one: Any, other: Any) -> bool:
    """Tell whether two runs are the same signal, but for rounding and a format's padding."""
    if type(one) is not type(other) or isinstance(one, list):
        return False
    infos = [parts_of(run)[0].info for run in (one, other)]
    rows = mne.pick_types(infos[0], meg=True, eeg=True, ref_meg=False)
    names = [infos[0].ch_names[row] for row in rows if infos[0].ch_names[row] in infos[1].ch_names]
    second = round(infos[0]["sfreq"])
    if not names:
        return False
    if isinstance(one, Continuous):
        middle = one.raw.n_times // 2
        if abs(one.raw.n_times - other.raw.n_times) > min(second, middle - second):
            return False
        a, b = (np.diff(run.get(names, middle, middle + second)) for run in (one, other))
    else:
        a, b = (np.diff(run.get_data(names, item=[0, len(run) - 1])) for run in (one, other))
    return a.shape == b.shape and bool(np.linalg.norm(a - b) < 0.1 * np.linalg.norm(a))


def _open(path: Path, plan: Plan, notes: Notes) -> Contents:
    """Open a file, with its sidecars and its montage."""
    channels, events = (bids.sidecar(path, suffix) for suffix in ("channels", "events"))
    contents = read_recording(path, notes, plan.unit or sidecars.stated_unit(channels))
    if not (parts := parts_of(contents)):
        raise ValueError("The file holds only standard errors. Give one with averages.")
    if channels:
        sidecars.apply_channels(contents, channels, notes)
    if events and isinstance(contents, Continuous):
        sidecars.apply_events(contents, events, plan.event_column, notes)
    elif plan.event_column:
        raise ValueError(f"--event-column is for raw data with an events.tsv, unlike {path.name}.")
    elif events:
        notes.add(f"{events.name} was not used, as the file is already cut.")
    if not (types := set(parts[0].get_channel_types())) & {"eeg", "mag", "grad", "csd"}:
        if not types & {"seeg", "ecog", "dbs"}:
            raise ValueError(f"The file has no EEG or MEG channels, only {', '.join(types)}.")
    # With MEG, the electrodes are in the recording's own head frame already.
    has_own = bool(types & {"mag", "grad"}) or "eeg" not in types
    if montage := plan.montage or (None if has_own else sidecars.sidecar_montage(path, plan.axes)):
        for part in parts:
            apply_montage(part, montage, notes)
    for part in parts if plan.sensors else ():
        if renamed := spellings(part.ch_names, plan.sensors):
            part.rename_channels(renamed)
            pairs = ", ".join(f"{old} as {new}" for old, new in renamed.items())
            notes.add(f"Channel names were matched to the forward's: {pairs}.")
    return contents


def load_conditions(paths: Sequence[Path], plan: Plan, notes: Notes) -> Loaded:
    """Return the conditions of a file, or of several runs of continuous data."""
    with working(f"reading {paths[0].name}"):
        return conditions_of(open_runs(paths, plan, notes), plan, notes)


def conditions_of(opened: list[Contents], plan: Plan, notes: Notes) -> Loaded:
    """Return the conditions of opened files."""
    runs = [contents for contents in opened if isinstance(contents, Continuous)]
    if len(runs) == len(opened):
        epochs, plan, tallies = cut_conditions(runs, plan, notes)
        return Loaded(dict(epochs), plan, tallies, [])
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
    if plan.spikes:  # sort_marks rejects and counts them, kind by kind.
        return Loaded(conditions, replace(plan, epoch=None), tallies, [])
    if plan.reject:
        reject_gross(conditions, tallies, plan.reject, notes)
    for name, tally in tallies.items():
        if tally.kept < tally.found:
            notes.add(tally.sentence(name, plan.evoked))
    return Loaded(conditions, replace(plan, epoch=None), tallies, [])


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


def cut_conditions(
    runs: Sequence[Continuous], plan: Plan, notes: Notes
) -> tuple[dict[str, mne.BaseEpochs], Plan, dict[str, Tally]]:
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
    is_sensor = np.isin(info.get_channel_types(), ("eeg", "mag", "grad", "seeg", "ecog", "dbs"))
    good = is_sensor & ~np.isin(names, info["bads"] + not_scalp(info))
    for name, own in events.items() if spikes else ():
        channels = np.compress(good, names).tolist()
        events[name] = spike_samples(runs, channels, own, plan.align, name, notes)
    first, last = (round(time * sfreq) for time in plan.epoch)
    slack = round(REACH * sfreq) if spikes and plan.align else 0
    lags = range(first - slack, last + slack + 1)

    samples = np.unique(np.concatenate([*events.values()]))
    starts = np.cumsum([0, *(run.raw.n_times for run in runs)])
    owner = np.clip(np.searchsorted(starts, samples, "right") - 1, 0, len(runs) - 1)
    pieces = [
        cut(run, names, good, samples[owner == k] - starts[k], lags, band)
        for k, run in enumerate(runs)
    ]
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
    if is_unsorted:
        return conditions, plan, tallies
    if plan.reject:
        reject_gross(conditions, tallies, plan.reject, notes)
    for name, tally in tallies.items():
        (notes.warn if 2 * tally.kept < tally.found else notes.add)(
            tally.sentence(name, plan.evoked)
        )
    times = conditions[name].times
    removed = f", less their mean {describe_span(baseline, times)}" if baseline else ""
    notes.add(f"Trials run from {plan.epoch[0]:g} to {plan.epoch[1]:g} s{removed}.")
    return conditions, plan, tallies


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
    if dead := sorted({n for run in runs for n in dead_channels(run, info.ch_names)} - bads):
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
