"""Marks of spikes as people and detectors set them: spans, whole seconds, one for each channel."""

from collections.abc import Sequence

import numpy as np

from .._solvers.kernels.spike_sorting import BACKGROUND, REACH, search_spikes
from .._solvers.types import IntArray
from .._utils.notes import Notes
from .continuous import Continuous


def spike_samples(
    runs: Sequence[Continuous],
    channels: list[str],
    samples: IntArray,
    may_move: bool,
    name: str,
    notes: Notes,
) -> IntArray:
    """Return one sample for each spike, near its peak. Samples count through the runs."""
    sfreq, starts = runs[0].raw.info["sfreq"], np.cumsum([0, *(r.raw.n_times for r in runs)])
    owners = np.clip(np.searchsorted(starts, samples, "right") - 1, 0, len(runs) - 1)
    found = np.unique(
        np.concatenate(
            [
                starts[k] + _peaks(runs[k], channels, samples[owners == k] - starts[k], name, notes)
                for k in np.unique(owners)
            ]
            if may_move
            else [samples]
        )
    )
    # Two marks of one spike may lie on either side of its peak.
    kept = [found[0]]
    for sample in found:
        kept += [sample] * bool(sample - kept[-1] > 2 * REACH * sfreq)
    if len(kept) < len(samples):
        notes.add(
            f"The {len(samples)} {name!r} marks are {len(kept)} spikes: marks within "
            f"{2e3 * REACH:.0f} ms of each other, as on several channels, count once."
        )
    return np.array(kept)


def _peaks(
    run: Continuous, channels: list[str], samples: IntArray, name: str, notes: Notes
) -> IntArray:
    """Look for each spike in all the time that its mark may stand for."""
    sfreq = run.raw.info["sfreq"]
    ends = {start: stop for _, start, stop in sorted(run.marks(), key=lambda mark: -mark[2])}
    spans = np.array([(start, ends.get(start, start)) for start in samples.tolist()])
    seconds = (samples - samples[0] * (len(samples) > 1)) / sfreq
    is_rounded = np.allclose(seconds, seconds.round(), rtol=0, atol=0.5 / sfreq)
    if is_rounded:  # to the nearest second, or down
        spans += [-round(sfreq / 2), round(sfreq)]
    margin = round(BACKGROUND * sfreq)
    is_wide = spans[:, 1] - spans[:, 0] > REACH * sfreq
    is_wide &= (spans[:, 0] >= margin) & (samples < run.raw.n_times)
    if not (is_wide.any() and channels):
        return samples
    firsts, stops = spans[is_wide, 0] - margin, np.minimum(spans[is_wide, 1] + 1, run.raw.n_times)
    pieces = [run.get(channels, first, stop) for first, stop in zip(firsts, stops, strict=True)]
    peaks, found = search_spikes(pieces, samples[is_wide] - firsts, sfreq), samples.copy()
    what = f"The {name!r} marks are {'in whole seconds' if is_rounded else 'spans'}"
    if peaks is None:
        notes.warn(
            f"{what}, and no sharp wave stands out in the time that they stand for, so they were "
            "taken as they are. Unless they lie on the spikes' peaks, mark those."
        )
        return samples
    found[is_wide] = firsts + peaks
    if (found != samples).any():
        notes.add(f"{what}, so each was moved to the sharpest wave in the time that it stands for.")
    return found
