"""The sources of a change in band power."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.time_frequency import CrossSpectralDensity

from .._head.channel_names import spellings
from .._head.head import Head
from .._methods.default import ROBUST_L0, make_config
from .._methods.options import check_options, in_range
from .._methods.run import Options
from .._prepare import spectra
from .._prepare.band_power import (
    LEVEL,
    BandPower,
    at_unit_amplitude,
    band_config,
    observe_band_power,
)
from .._prepare.screen import check_cap
from .._prepare.sensors import Channels, prepare
from .._prepare.spectra import Band, Spectra
from .._result.rhythm import PowerChanges, RhythmFit
from .._result.time_courses import Moments
from .._solvers.default.sources import Sources
from .._solvers.kernels.least_squares import source_fields, unmixing
from .._solvers.types import FloatArray
from .._utils.docs import fill_doc
from .._utils.notes import Notes
from .._utils.progress import working
from .pipeline import Measured, Observed, Patterns, fit

#: The options of the default method that apply to band power.
BAND_OPTIONS = tuple("alpha loose head_error use_normals extent rank max_iter rng verbose".split())
_SIGNALS = (mne.io.BaseRaw, mne.BaseEpochs)
_NO_TRIALS = (
    "A permutation test needs trials, which a cross-spectral density lacks, so an eigenvalue "
    "threshold was used and there are no p-values. Pass the Epochs for a test."
)


@fill_doc
def fit_rhythms(
    inst: Any,
    forward: mne.Forward | None = None,
    *,
    fmin: float,
    fmax: float,
    control: Any = None,
    baseline: tuple[float | None, float | None] | None = None,
    tmin: float | None = None,
    tmax: float | None = None,
    zones: Any = None,
    subjects_dir: str | Path | None = None,
    **options: Any,
) -> RhythmFit:
    """Find the sources whose power in a band differs from a reference.

    The reference is ``control``; or the ``baseline`` of the same data; or, with neither, the
    neighbouring frequencies, above which only a rise is looked for. See :ref:`rhythms`.

    Parameters
    ----------
    inst : mne.io.Raw | mne.Epochs | mne.time_frequency.CrossSpectralDensity
        EEG, MEG or both, in SI units. Raw data are read piece by piece, without their bad spans.
    forward : mne.Forward | None
        The head model. None uses :func:`make_template_forward`, for EEG.
    fmin, fmax : float
        The band, in Hz.
    control : mne.io.Raw | mne.Epochs | mne.time_frequency.CrossSpectralDensity | None
        Another recording, which may be longer or shorter. The channels that both have are used.
    baseline : tuple of float | None
        Start and end, in seconds, of the reference within ``inst``.
    tmin, tmax : float | None
        The window, in seconds, of ``inst`` and of a ``control`` of the same kind. None is the
        whole, or with a ``baseline`` all that follows it.
    **options : dict
        ``info``, the :class:`mne.Info` of a cross-spectral density; and ``alpha``, ``loose``,
        ``head_error``, ``use_normals``, ``extent``, ``rank``, ``max_iter``, ``rng`` and
        ``verbose``, as in :func:`robust_l0`.

    Returns
    -------
    fit : RhythmFit
        The sources, with their changes in dB and A·m, and their p-values.

    Examples
    --------
    >>> fit = mne_sparse.fit_rhythms(closed, fmin=8, fmax=13, control=opened)
    >>> fit.to_data_frame().query("change_db > 0")["zone"].tolist()
    ['lateraloccipital-lh']
    """
    info = options.pop("info", None)
    asked = Options.of(
        ROBUST_L0,
        "fit_rhythms",
        options,
        ("info", *BAND_OPTIONS),
        forward=forward,
        zones=zones,
        subjects_dir=subjects_dir,
    )
    window: dict[str, Any] = dict(fmin=fmin, fmax=fmax, tmin=tmin, tmax=tmax, baseline=baseline)
    check_options(window, dict.fromkeys(("fmin", "fmax"), in_range(0)))
    given = {"inst": inst} if control is None else {"inst": inst, "control": control}
    infos = _infos(given, info, baseline, (tmin, tmax))
    for own in infos:
        spectra.check_band(fmin, fmax, own)
    with asked.running("fitting the rhythm") as notes:
        observed = _observe(given, infos, window, asked.head(infos[0], notes), asked, notes)
        return RhythmFit(*fit(observed, asked, notes))


@dataclass(frozen=True, kw_only=True)
class ObservedRhythm(Observed):
    """A change in band power, with the spectra and band densities of the data and the reference."""

    IF_EMPTY = (
        "No change in band power stands out from chance, so the estimate is empty. Check the band "
        "and the window, or use more data."
    )

    evidence: Patterns
    changed: BandPower
    band: Band
    spectra: list[Spectra]
    densities: list[FloatArray]

    def rows(self, found: Sources) -> Sources:
        """Return the sources that are reported, in their order."""
        return self.changed.significant(found)

    def measure(self, found: Sources, options: Options, notes: Notes) -> Measured:
        """Measure the change of each source that the test keeps."""
        found, channels, changed = self.rows(found), self.evidence.channels, self.changed
        sensors, solution, width = (
            changed.sensors,
            at_unit_amplitude(found),
            self.band[1] - self.band[0],
        )
        assert solution.factors is not None
        moments = Moments.of(channels.head, solution, np.zeros(1), 1.0)
        assert moments.courses is not None and moments.directions is not None
        patterns, unit = solution.factors[0], moments.courses[:, 0]
        filters = changed.filters(found)
        active, reference = (width * filters @ density @ filters.T for density in self.densities)
        gained = (active - reference).diagonal()
        amplitudes = np.sign(gained) * np.sqrt(np.abs(gained))

        freqs, filters = self.spectra[0].freqs, unit[:, None] * filters
        curves = [own.power(filters) for own in self.spectra]
        curves[1] = np.reshape(
            [np.interp(freqs, self.spectra[1].freqs, c) for c in curves[1]], curves[0].shape
        )
        inside = self.spectra[0].weights[0] > 0
        peaks = (np.sign(gained)[:, None] * (curves[0] - curves[1]))[:, inside].argmax(1)

        fields = source_fields(sensors, found.sources, found.active, patterns)
        difference = width * sensors.projector @ np.subtract(*self.densities) @ sensors.projector
        measured = difference.diagonal().copy()
        # The filters suppress other activity and much of the rhythm too, so the map is refitted.
        scale = ~np.isin(np.arange(len(measured)), solution.outliers) / sensors.units
        model = fields @ unmixing(scale[:, None] * fields) * scale
        measure = PowerChanges(
            gains=np.linalg.norm(patterns, axis=1) @ (found.weights * amplitudes),
            amplitudes=np.abs(unit) * amplitudes,
            directions=moments.directions
            / np.linalg.norm(moments.directions, axis=1, keepdims=True),
            change_db=10 * np.log10(active.diagonal() / reference.diagonal()),
            peak_freqs=freqs[inside][peaks],
            p_values=changed.source_p_values(found),
            filters=filters,
            freqs=freqs,
            spectra=np.array(curves),
            info=channels.info(),
            measured=measured,
            residual=measured - np.sum((model @ difference) * model, 1),
        )
        return solution, [measure]


def _observe(
    given: dict[str, Any],
    infos: list[mne.Info],
    window: dict[str, Any],
    head: Head,
    options: Options,
    notes: Notes,
) -> ObservedRhythm:
    """Compare the data with their reference, and keep the patterns whose power differs."""
    inst, band, baseline = given["inst"], (window["fmin"], window["fmax"]), window["baseline"]
    if isinstance(inst, _SIGNALS):
        recordings = [_spelled_as(data, head.forward) for data in given.values()]
        channels, recordings, _ = prepare(head, recordings, None, notes)
        check_cap(recordings[:1], head.forward, notes)
        given = dict(zip(given, recordings, strict=True))
    else:
        channels = Channels.common(head, infos, None, notes)
        notes.add(_NO_TRIALS)
    with working("reading the data for their spectra"):
        times = window["tmin"], window["tmax"]
        channels, both, pieces = spectra.compare(given, channels, band, times, baseline, notes)
    sensors = channels.whitened_in_band(np.concatenate(pieces).mean(0), options["rank"], notes)
    reference = (
        "control" if "control" in given else "neighbours" if baseline is None else "baseline"
    )
    has_own_baselines = reference == "baseline" and isinstance(inst, mne.BaseEpochs)
    config = make_config(head, options.values)
    changed = observe_band_power(
        sensors,
        *pieces,
        paired=reference == "neighbours" or has_own_baselines,
        rises_only=reference == "neighbours",
        level=LEVEL**config.alpha,
        sensor_error=config.band_loading,
        rng=options["rng"],
    )
    n_pieces = [len(own) for own in pieces]
    return ObservedRhythm(
        evidence=Patterns(channels, changed.observations(), band_config(config)),
        settings=window | {"reference": reference, "n_pieces": n_pieces, "nave": 1},
        changed=changed,
        band=band,
        spectra=both,
        densities=[own.mean(0) for own in pieces],
    )


def _spelled_as(data: Any, forward: mne.Forward) -> Any:
    """Return Raw or Epochs whose electrodes have the names that a forward gives their sites."""
    renamed = spellings(data.ch_names, forward.ch_names)
    return data.copy().rename_channels(renamed) if renamed else data


def _infos(given: dict[str, Any], info: Any, baseline: Any, window: Any) -> list[mne.Info]:
    """Check the kinds of the inputs, and return their measurement infos."""
    for name, data in given.items():
        if not isinstance(data, (*_SIGNALS, CrossSpectralDensity)):
            raise TypeError(
                f"{name} must be Raw, Epochs or a CrossSpectralDensity, got {type(data).__name__}. "
                "Averaging cancels a rhythm that is not phase-locked: pass the trials."
            )
    if "control" in given and baseline is not None:
        raise ValueError("Give one reference: control or baseline, not both.")
    densities = [data for data in given.values() if isinstance(data, CrossSpectralDensity)]
    if not densities:
        return [data.info for data in given.values()]
    if len(densities) < len(given):
        raise TypeError("inst and control must both be a CrossSpectralDensity, or neither.")
    if not isinstance(info, mne.Info):
        raise ValueError("A CrossSpectralDensity has no sensor positions. Pass info=epochs.info.")
    if baseline is not None or window != (None, None):
        raise ValueError(
            "A CrossSpectralDensity has no time axis, so it takes no tmin, tmax or baseline. "
            "Compute one for each interval, and pass the reference as control."
        )
    picks = [[i for i, name in enumerate(info.ch_names) if name in c.ch_names] for c in densities]
    if not all(picks):
        raise ValueError("The channels of info and of the CrossSpectralDensity do not match.")
    return [mne.pick_info(info, own, verbose="error") for own in picks]
