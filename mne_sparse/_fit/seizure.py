"""The sources of a seizure's first seconds."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._io.conditions import joint_info
from .._io.events import named_events
from .._io.trials import Continuous
from .._methods.default import ROBUST_L0, make_config
from .._methods.options import check_options, in_range, one_of
from .._methods.run import INPUTS, Options
from .._prepare import seizure
from .._prepare.band_power import LEVEL, band_config
from .._prepare.channels import check_finite
from .._prepare.screen import check_cap, cleared, look_beyond
from .._prepare.sensors import Channels, prepare, within_data
from .._prepare.spectra import Band, check_band
from .._result.rhythm import RhythmFit
from .._solvers.default.sources import Sources
from .._solvers.types import SURE, FloatArray
from .._utils.docs import fill_doc
from .._utils.notes import Notes
from .pipeline import Measured, Patterns, fit
from .rhythms import BAND_OPTIONS, ObservedRhythm

# All in seconds.
_DURATIONS, _SHORTEST = (3.0, 5.0, 8.0), 1.0  # The first in which a rhythm stands out is fitted.
_BASELINE, _LEAST_BASELINE, _LOOK_BACK = 30.0, 3.0, 120.0
_GAP = 2.0  # between the baseline and the mark, which is often late
_EARLIER = 0.25  # by which one source's power must come before another's, to lead it


@fill_doc
def fit_seizure(
    raw: mne.io.BaseRaw,
    forward: mne.Forward | None = None,
    *,
    onset: float,
    duration: float | None = None,
    fmin: float | None = None,
    fmax: float | None = None,
    zones: Any = None,
    subjects_dir: str | Path | None = None,
    **options: Any,
) -> RhythmFit:
    """Find the sources of the rhythm with which a seizure begins. For research use only.

    Its first seconds are compared with up to 30 s before them. Nothing later is used, so spread
    after ``duration`` has no effect. See :ref:`epilepsy`.

    Parameters
    ----------
    raw : mne.io.Raw
        EEG, MEG or both, in SI units. Only the surroundings of the onset are read.
    forward : mne.Forward | None
        The head model. None uses :func:`make_template_forward`, for EEG.
    onset : float
        The seizure's start, in seconds from the first sample, as in ``raw.times``. For an
        annotation, that is its onset minus ``raw.first_time``.
    duration : float | None
        The seconds to fit, at least 1. None is the shortest of 3, 5 and 8 in which a rhythm
        stands out.
    fmin, fmax : float | None
        The band, in Hz. With neither, it is that of the clearest rise from 1.5 to 40 Hz.
    **options : dict
        ``alpha``, ``loose``, ``head_error``, ``use_normals``, ``extent``, ``rank``, ``max_iter``,
        ``rng`` and ``verbose``, as in :func:`robust_l0`.

    Returns
    -------
    fit : RhythmFit
        The sources whose power rises, in dB and A·m, the earliest sure one first. Its
        ``settings`` hold the band, the window and the baseline.

    Examples
    --------
    >>> fit = mne_sparse.fit_seizure(patient, onset=30.0)
    >>> fit.to_data_frame()["peak_freq"].tolist()
    [10.0]
    """
    if not isinstance(raw, mne.io.BaseRaw):
        raise TypeError(
            f"raw must be mne.io.Raw, got {type(raw).__name__}. Give the continuous recording, "
            "with the time before the seizure."
        )
    inputs: dict[str, Any] = dict(forward=forward, zones=zones, subjects_dir=subjects_dir)
    asked = Options.of(ROBUST_L0, "fit_seizure", options, BAND_OPTIONS, **inputs)
    return _fit_onset(Continuous(raw), onset, duration, (fmin, fmax), asked)


def fit_marked_seizures(
    runs: Sequence[Any],
    mark: str,
    duration: float | None,
    limits: tuple[float | None, float | None],
    options: dict[str, Any],
    notes: Notes,
) -> dict[str, RhythmFit]:
    """Fit the seizure at each mark of a name. One that cannot be fitted is warned of."""
    if not all(isinstance(run, Continuous) for run in runs):
        raise ValueError("A seizure is fitted in continuous data. Give the raw recording.")
    asked = Options.of(ROBUST_L0, "fit_seizure", options, (*BAND_OPTIONS, *INPUTS))
    starts = np.cumsum([0, *(run.raw.n_times for run in runs)])
    fits, failures = {}, []
    for text, samples in named_events(runs, mark).items():
        for number, sample in enumerate(samples, 1):
            name = f"{text} {number}" if len(samples) > 1 else text
            owner = min(int(np.searchsorted(starts, sample, "right")), len(runs)) - 1
            onset = float((sample - starts[owner]) / runs[owner].raw.info["sfreq"])
            try:
                fits[name] = _fit_onset(runs[owner], onset, duration, limits, asked)
            except ValueError as error:
                failures.append(f"{name!r} has no result: {error}")
    if not fits:
        raise ValueError(failures[0])
    for failure in failures:
        notes.warn(failure)
    return fits


def _fit_onset(
    run: Continuous,
    onset: float,
    duration: float | None,
    limits: tuple[float | None, float | None],
    options: Options,
) -> RhythmFit:
    """Fit one seizure of a recording that stays on disk."""
    fmin, fmax = limits
    checks = dict.fromkeys(("fmin", "fmax"), one_of(None) | in_range(0))
    checks["onset"] = in_range(0, closed="left")
    checks["duration"] = one_of(None) | in_range(_SHORTEST, closed="left")
    check_options(dict(onset=onset, duration=duration, fmin=fmin, fmax=fmax), checks)
    if (fmin is None) != (fmax is None):
        raise ValueError("Give both fmin and fmax, or neither for the seizure's own band.")
    band = None if fmin is None or fmax is None else (fmin, fmax)
    if band:
        check_band(*band, run.raw.info)
    with options.running("fitting the seizure") as notes:
        observed = _observe(run, onset, duration, band, options, notes)
        return RhythmFit(*fit(observed, options, notes))


@dataclass(frozen=True, kw_only=True)
class _Seizure(ObservedRhythm):
    """A rise in band power, with the band's waves during the seizure and before it."""

    IF_EMPTY = (
        "No rise in power stands out from the time before the seizure, so the estimate is empty. "
        "Check the onset, or give a longer duration or another band."
    )

    waves: FloatArray
    usual: FloatArray

    def rows(self, found: Sources) -> Sources:
        """Put first the sure source whose added power comes earliest.

        Spread is often the stronger.
        """
        found = super().rows(found)
        if len(found.sources) < 2:
            return found
        filters, sfreq = self.changed.filters(found), self.evidence.channels.source["sfreq"]
        power = (filters @ self.waves) ** 2 / np.mean((filters @ self.usual) ** 2, 1)[:, None]
        added = np.cumsum(power - 1, axis=1)
        times = np.argmax(added >= added[:, -1:] / 4, axis=1) / sfreq
        may_lead = (power.mean(axis=1) > 3) & [s.confidence >= SURE for s in found.sources]
        first = np.where(may_lead & (times < times[0] - _EARLIER), times, times[0]).argmin()
        return found.only(np.r_[first, np.delete(np.arange(len(times)), first)])

    def measure(self, found: Sources, options: Options, notes: Notes) -> Measured:
        """Also look for the seizure beyond the source space."""
        rows, measures = super().measure(found, options, notes)
        beyond = look_beyond(self.evidence.channels, self.waves, self.changed.sensors.noise_std)
        if beyond.doubt:
            notes.warn(beyond.doubt)
        return cleared(rows, [beyond]), measures


def _observe(
    run: Continuous,
    onset: float,
    duration: float | None,
    band: Band | None,
    options: Options,
    notes: Notes,
) -> _Seizure:
    """Read the seizure and its baseline, choose the band, and keep the patterns that rose in it."""
    sfreq = run.raw.info["sfreq"]
    quiet, (start, stop) = _spans(run, onset, duration, notes)
    channels, ictal, before = _read(run, (start, stop), quiet, options, notes)
    ictal, rhythm = _choose_rhythm(ictal, before, channels.source, duration, band)
    window = start / sfreq, (start + ictal.shape[1]) / sfreq
    baseline = quiet[0] / sfreq, quiet[1] / sfreq
    notes.add(
        "The seizure from {:.1f} to {:.1f} s was compared with {:.1f} to {:.1f} s, from {:g} "
        "to {:g} Hz.".format(*window, *baseline, *rhythm.band)
    )
    _comment_on_rhythm(rhythm, onset, band is not None, notes)

    config = make_config(channels.head, options.values)
    # The best of all bands would pass a test of one band far too often.
    level = LEVEL**config.alpha if band or rhythm.stands_out else 0.0
    band = rhythm.band
    waves, usual = (seizure.in_band(own, sfreq, band) for own in (ictal, before))
    limits = channels.rank_limits(options["rank"])
    cov = seizure.band_covariance(channels, usual, band)
    cov = within_data(cov, before, channels.projector, channels.types, limits, channels.gain)
    sensors = channels.whitened(cov, "baseline", limits, notes)
    rises = seizure.observe_seizure(
        channels, sensors, waves, usual, sfreq, band, level, options["rng"]
    )
    both = [seizure.band_spectra(*own, sfreq, band) for own in ((ictal, waves), (before, usual))]
    settings = dict(fmin=band[0], fmax=band[1], tmin=window[0], tmax=window[1], onset=onset)
    return _Seizure(
        evidence=Patterns(channels, rises.observations(), band_config(config)),
        settings={**settings, "baseline": baseline, "reference": "baseline", "nave": 1},
        changed=rises,
        band=band,
        spectra=both,
        densities=[own.pieces[0, 0] for own in both],
        waves=waves,
        usual=usual,
    )


def _read(
    run: Continuous, during: tuple[int, int], quiet: tuple[int, int], options: Options, notes: Notes
) -> tuple[Channels, FloatArray, FloatArray]:
    """Return the channels, and their projected signals in the seizure and in its baseline."""
    info = joint_info([run], notes)
    head = options.head(info, notes)
    parts = [
        mne.io.RawArray(run.get(info.ch_names, *span), info, verbose="error")
        for span in (during, quiet)
    ]
    channels, parts, _ = prepare(head, parts, None, notes)
    ictal, before = (part.get_data(channels.names) for part in parts)
    check_finite(np.hstack([ictal, before]), channels.names, "raw")
    if not np.median(np.ptp(before, axis=1)):
        raise ValueError("The data before the seizure are flat. Mark that span as bad.")
    check_cap(parts[1:], head.forward, notes)
    return channels, channels.projector @ ictal, channels.projector @ before


def _choose_rhythm(
    ictal: FloatArray, before: FloatArray, info: mne.Info, duration: float | None, band: Band | None
) -> tuple[FloatArray, seizure.Rhythm]:
    """Return the seconds to fit, and their rhythm: the first that stands out, narrow ones first."""
    sfreq = info["sfreq"]
    passed = info["highpass"], min(info["lowpass"], sfreq / 2)
    lengths = [duration] if duration else _DURATIONS
    tried = [(ictal[:, : round(s * sfreq)], narrow) for narrow in (True, False) for s in lengths]
    rhythms = [seizure.find_rhythm(own, before, sfreq, passed, band, n) for own, n in tried]
    chosen = next((i for i, rhythm in enumerate(rhythms) if rhythm.stands_out), 0)
    return tried[chosen][0], rhythms[chosen]


def _comment_on_rhythm(rhythm: seizure.Rhythm, onset: float, is_given: bool, notes: Notes) -> None:
    if not is_given and rhythm.stands_out:
        notes.add("The band was chosen from the same data, which the p-values ignore.")
    if not rhythm.is_narrow:
        notes.warn(
            f"After {onset:g} s power rises at most frequencies, and not as one rhythm. "
            "Movement can do that too: check the traces."
        )
    if not rhythm.stands_out:
        notes.warn(
            f"No rhythm after {onset:g} s stands out from what happened before it, so "
            + ("any source may be background. " if is_given else "none was fitted. ")
            + "Check the onset, or give the duration and the band."
        )


def _spans(
    run: Continuous, onset: float, duration: float | None, notes: Notes
) -> tuple[tuple[int, int], tuple[int, int]]:
    """Return the samples of the baseline, and the most of the seizure that may be fitted."""
    sfreq, good = run.raw.info["sfreq"], run.stretches()
    if (start := round(onset * sfreq)) >= run.raw.n_times:
        raise ValueError(
            f"onset={onset:g} is beyond the recording's {run.raw.n_times / sfreq:.5g} s. Give "
            "seconds from its first sample."
        )
    left = int(max([b - start for a, b in good if a <= start < b], default=0))
    if left < round(_SHORTEST * sfreq):
        raise ValueError(
            f"Only {left / sfreq:.2g} s of good data follow the onset at {onset:g} s, before a bad "
            f"span, a pause or the end, and a fit takes {_SHORTEST:g} s. Check the onset and the "
            "annotations."
        )
    if left < round((duration or _DURATIONS[0]) * sfreq):
        notes.warn(f"Only {left / sfreq:.2g} s of good data follow the onset at {onset:g} s.")
    ictal = start, start + min(left, round((duration or _DURATIONS[-1]) * sfreq))
    for gap in (_GAP, 0.0):
        spans = np.clip(good, start - round(_LOOK_BACK * sfreq), start - round(gap * sfreq))[::-1]
        lengths = np.minimum(spans[:, 1] - spans[:, 0], round(_BASELINE * sfreq))
        if lengths.max() >= round(_LEAST_BASELINE * sfreq):
            stop = int(spans[lengths.argmax(), 1])
            return (stop - int(lengths.max()), stop), ictal
    raise ValueError(
        f"The seizure at {onset:g} s has only {lengths.max() / sfreq:.2g} s of unbroken, good data "
        f"before it to be compared with, and needs {_LEAST_BASELINE:g} s. Give a recording that "
        "starts earlier, or use fit_rhythms with another recording as its control."
    )
