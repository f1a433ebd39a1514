"""The sources of a change in band power."""

from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.time_frequency import CrossSpectralDensity

from .._head.bipolar import as_electrodes
from .._head.channel_names import spellings
from .._head.head import Head
from .._methods.default import ROBUST_L0, make_config
from .._methods.options import check_options, in_range
from .._methods.run import comment
from .._prepare import spectra
from .._prepare.band_power import LEVEL, observe_band_power
from .._prepare.cap_check import check_cap
from .._prepare.rank import rank_limits
from .._prepare.sensors import Channels
from .._result.changes import measure_changes
from .._result.result import Result
from .._result.rhythm import RhythmFit
from .._solvers.default.change import solve_change
from .._utils.docs import fill_doc
from .._utils.notes import Notes
from .._utils.progress import working

_OPTIONS = ("alpha", "loose", "head_error", "use_normals", "extent", "rank", "max_iter", "rng")
_SIGNALS = (mne.io.BaseRaw, mne.BaseEpochs)
_NO_TRIALS = (
    "A permutation test needs trials, which a cross-spectral density lacks, so an eigenvalue "
    "threshold was used and there are no p-values. Pass the Epochs for a test."
)
_EMPTY = (
    "No change in band power stands out from chance, so the estimate is empty. Check the band and "
    "the window, or use more data."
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
    %(zones)s
    %(subjects_dir)s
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
    options = ROBUST_L0.options(options, "fit_rhythms", ("info", "verbose", *_OPTIONS))
    info, verbose = options.pop("info", None), options.pop("verbose")
    window: dict[str, Any] = dict(fmin=fmin, fmax=fmax, tmin=tmin, tmax=tmax, baseline=baseline)
    check_options(window, dict.fromkeys(("fmin", "fmax"), in_range(0)))
    given = {"inst": inst} if control is None else {"inst": inst, "control": control}
    infos = _infos(given, info, baseline, (tmin, tmax))
    for own in infos:
        spectra.check_band(fmin, fmax, own)
    with mne.use_log_level(verbose), working("fitting the rhythm"):
        notes = Notes.for_call(verbose)
        place: dict[str, Any] = dict(loose=options["loose"], zones=zones, subjects_dir=subjects_dir)
        head = Head.build(forward, notes, info=infos[0], **place)
        forward = head.forward
        if isinstance(inst, _SIGNALS):
            given = {name: as_electrodes(data, forward, notes) for name, data in given.items()}
            for name, data in given.items():
                if renamed := spellings(data.ch_names, forward.ch_names):
                    given[name] = data.copy().rename_channels(renamed)
            infos = [data.info for data in given.values()]
        channels = Channels.common(head, infos, None, notes)
        if isinstance(inst, _SIGNALS):
            check_cap([given["inst"]], forward, notes)
        band, reference = (fmin, fmax), "control" if control is not None else "baseline"
        reference = "neighbours" if control is None and baseline is None else reference
        with working("reading the data for their spectra"):
            compared = spectra.compare(given, channels, band, (tmin, tmax), baseline, notes)
        channels, both, pieces = compared
        pooled = np.concatenate(pieces).mean(0)
        if not (channels.projector @ pooled @ channels.projector).diagonal().any():
            raise ValueError("The data are flat in the band. Check the channels and the filters.")
        limits = rank_limits(options["rank"], infos[0], channels.names, channels.types)
        sensors = channels.whitened(pooled, "data", limits, notes)
        config = make_config(head, options)
        changed = observe_band_power(
            sensors,
            *pieces,
            paired=reference == "neighbours"
            or (reference == "baseline" and isinstance(inst, mne.BaseEpochs)),
            rises_only=reference == "neighbours",
            level=LEVEL**config.alpha,
            sensor_error=config.band_loading,
            rng=options["rng"],
        )
        change = solve_change(
            sensors, head.geometry, changed, LEVEL**config.alpha, config, options["rng"]
        )
        found = change.solution
        if len(pieces[0]) < 2:
            notes.add(_NO_TRIALS)
        comment(found, channels.names, notes, _EMPTY)
        measure = measure_changes(
            channels, sensors, change, band, both, [p.mean(0) for p in pieces]
        )
        settings = {"method": "robust_l0", **window, "reference": reference, **options}
        settings |= {"n_pieces": [len(own) for own in pieces], "noise": "data", "nave": 1}
        settings |= {"n_channels": len(pooled), "whitened_rank": len(sensors.whitener)}
        bad_channels = [channels.names[row] for row in found.outliers]
        return RhythmFit(Result.of(head, found, measure, bad_channels, settings, notes))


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
