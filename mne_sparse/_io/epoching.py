"""From continuous runs to the trials of each condition."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import mne
import numpy as np

from .._prepare.placement import head_movement
from .._solvers.kernels.spike_sorting import REACH
from .._solvers.types import FloatArray
from .._utils.notes import Notes, listed
from .continuous import Continuous
from .events import choose_events
from .marks import spike_samples
from .plan import Plan
from .spikes import aligned_as_one
from .trials import Span, Tally, cut, dead_channels, not_scalp, reject_gross, usable_band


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
