"""The sources of each kind of interictal spike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from scipy.special import xlogy

from .._head.anatomy import Anatomy
from .._head.channel_names import as_electrodes
from .._io.conditions import Loaded, conditions_of
from .._io.events import choose_events
from .._io.spikes import Kind, sort_marks
from .._io.trials import GROSS, Continuous, Plan, Tally
from .._methods.options import BOOLEAN, check_options, in_range, one_of
from .._methods.run import Options
from .._methods.table import choose
from .._prepare.response import Response, fit_window, noise_window
from .._result.fit import SparseFit
from .._result.spikes import SpikeCourses, SpikeFit
from .._result.time_courses import TimeCourses, measure_time_courses
from .._solvers.kernels.least_squares import take, whitener_without
from .._solvers.kernels.spikes import best_dipoles, earliest, lags_behind, rise_samples
from .._solvers.types import SURE, FloatArray, IntArray, Solution
from .._utils.docs import fill_doc
from .._utils.notes import Notes
from .._utils.progress import working
from .pipeline import Measured, fit
from .sources import ObservedResponse

if TYPE_CHECKING:
    import pandas as pd

_SINGLE = (-0.015, 0.005)  # seconds from the peak, in which a single spike's dipole is fitted


@fill_doc
def fit_spikes(
    inst: mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked,
    forward: mne.Forward | None = None,
    *,
    event: str | Sequence[str] | None = None,
    align: bool = True,
    reject: float | None = GROSS,
    tmin: float | None = None,
    tmax: float | None = None,
    baseline: tuple[float | None, float | None] | None = None,
    zones: Any = None,
    subjects_dir: str | Path | None = None,
    **options: Any,
) -> SpikeFit:
    """Sort marked spikes into kinds, and find where each kind starts. For research use only.

    The number of kinds comes from the data, and marks with different names are never one kind.
    Each kind is aligned, averaged and fitted apart. See :ref:`epilepsy`.

    Parameters
    ----------
    inst : mne.io.Raw | mne.Epochs | mne.Evoked
        EEG, MEG or both, in SI units. Of Raw, only the surroundings of the marks are read, and
        filtered from 1 to 40 Hz. Epochs and an average are taken as they are.
    forward : mne.Forward | None
        The head model. None uses :func:`make_template_forward`, for EEG.
    event : str | list of str | None
        The marks' names. None is, of Raw, those that name spikes or sharp waves; of Epochs, all.
    align : bool
        Whether to move each mark, by up to 50 ms, to where its spike best matches its kind.
    reject : float | None
        Leave out a spike if a channel's range is so many times its usual one in that kind.
    tmin, tmax : float | None
        The window, in seconds from the typical mark. With neither, it is the rising phase: from
        80 ms before each kind's peak to 20 ms after it.
    baseline : tuple of float | None
        The interval that holds only background, in seconds. None ends 0.2 s before the peak.
    **options : dict
        ``noise_cov``, ``method`` and the method's options, as in :func:`fit_sources`.

    Returns
    -------
    result : object
        ``fits`` maps each kind's name to its :class:`SparseFit`, whose first row is the earliest
        sure source. ``spikes`` is a table with a row for each mark. ``to_data_frame()`` gives all
        kinds' sources, with ``condition``, ``n_spikes``, ``lag_ms`` and ``lag_error_ms``;
        moments are in nA·m. ``plot()`` draws each kind, and ``save(fname)`` writes it all.

    Examples
    --------
    >>> result = mne_sparse.fit_spikes(patient, event="spike")
    >>> result.fits["spike 1"].to_nifti("spike.nii.gz")
    >>> result.to_data_frame()["n_spikes"].tolist()
    [10.0]
    """
    if not isinstance(inst, mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked):
        raise TypeError(
            f"inst must be Raw with marks, Epochs or Evoked, got {type(inst).__name__}. Read a "
            "file with mne.io.read_raw."
        )
    names = [] if event is None else list(event) if isinstance(event, list | tuple) else [event]
    window: dict[str, Any] = dict(tmin=tmin, tmax=tmax, baseline=baseline)
    checks = {"align": BOOLEAN, "reject": one_of(None) | in_range(1)}
    check_options({**window, "align": align, "reject": reject}, checks)
    plan = Plan([*map(str, names)], **window, reject=reject, align=align, spikes=True, sort=True)
    with mne.use_log_level(options.get("verbose")):
        notes = Notes.for_call(options.get("verbose"))
        with working("reading the spikes"):
            loaded = conditions_of([_contents(inst, plan)], plan, notes)
        place: dict[str, Any] = dict(forward=forward, zones=zones, subjects_dir=subjects_dir)
        return fit_marks(loaded, notes, **place, **options)[0]


def _contents(inst: Any, plan: Plan) -> Any:
    """Return data as if a file held them. What may be modified is a copy."""
    if isinstance(inst, mne.Evoked):
        return [inst.copy()]
    if isinstance(inst, mne.BaseEpochs):
        if not len(epochs := inst.copy().load_data()):
            raise ValueError("The epochs hold no trial. Check their events and drop_log.")
        return epochs
    run = Continuous(inst)
    try:
        are_marked = choose_events([run], plan.names, Notes(quiet=True))[1] or bool(plan.names)
    except ValueError:
        if plan.names and len(inst.annotations):
            raise
        are_marked = False
    if not are_marked:
        texts = ", ".join(map(repr, sorted(set(map(str, inst.annotations.description)))[:20]))
        raise ValueError(
            f"The recording has no marks of spikes. Its annotations: {texts or 'none'}. Mark the "
            "spikes with raw.set_annotations, or name their marks with event=."
        )
    return run


def fit_marks(
    loaded: Loaded,
    notes: Notes,
    *,
    forward: mne.Forward | None,
    zones: Any,
    subjects_dir: str | Path | None,
    noise_cov: mne.Covariance | None = None,
    method: str | Callable[..., Any] = "robust_l0",
    **options: Any,
) -> tuple[SpikeFit, dict[str, Tally]]:
    """Sort and fit the trials of some marks. Also return how many of each name were kept."""
    chosen = choose(method, options)
    asked = Options.of(
        chosen,
        "fit_spikes",
        options,
        forward=forward,
        noise_cov=noise_cov,
        zones=zones,
        subjects_dir=subjects_dir,
    )
    head = asked.head(next(iter(loaded.conditions.values())).info, notes)
    with working("sorting the spikes"):
        found = sort_marks(loaded.conditions, loaded.tallies, loaded.plan, notes)
    fits: dict[str, SparseFit] = {}
    locations, shares = np.full(len(found.marks), -1), np.full(len(found.marks), np.nan)
    for kind in found.kinds:
        windowed, told = replace(asked, values=asked.values | kind.window), notes.copy()
        if 0 < len(kind.rows) < 3:
            told.warn(
                f"{kind.name!r} has only {len(kind.rows)} spike(s), so a row may be background "
                "beside it, even on the other side. Mark more spikes."
            )
        with working(f"fitting {kind.name}"):
            observed = _Spikes(
                evidence=windowed.response(head, [kind.spikes], told),
                # Sorting has shown visible spikes, and aligning them invalidates a sign-flip test.
                known={"is_present": kind.is_visible},
                settings={"align": loaded.plan.align},
                kind=kind,
                strays=[] if fits else found.strays,
                locations=locations,
                shares=shares,
            )
            fits[kind.name] = SparseFit(*fit(observed, windowed, told))
    anatomy = head.anatomy(np.unique(locations[locations >= 0]), [], Notes(quiet=True))
    return SpikeFit(fits, _mark_table(found.marks, locations, shares, anatomy)), found.tallies


@dataclass(frozen=True, kw_only=True)
class _Spikes(ObservedResponse):
    """The average of one kind of spike, and its single spikes."""

    kind: Kind
    strays: list[Kind]  # The marks that fit no kind are fitted alone too, in this kind's noise.
    # Of all the recording's marks. Measuring fills in those of these spikes.
    locations: IntArray
    shares: FloatArray

    def measure(self, found: Solution, options: Options, notes: Notes) -> Measured:
        """Fit each spike alone, measure the sources' lags, and put the earliest sure one first."""
        response, kind = self.evidence, self.kind
        for one in [kind, *self.strays]:
            if len(one.rows):
                self.locations[one.rows], self.shares[one.rows] = _singles(one, response, found)
        singles, trials = self.locations[kind.rows], _trials(kind, response)
        found = _doubted(found, kind, notes)
        (measure,) = measure_time_courses(response, found)
        order, lags, errors = self._lags(found, measure, trials)
        if order and order[0]:
            found = take(found, order)
            (measure,) = measure_time_courses(response, found)
        for part in (measure.measured, measure.residual):
            part.comment = kind.name
        average = response.conditions[0].evoked.copy()
        average.info["bads"] = []
        average.pick(response.channels.names).data = trials.mean(axis=0)
        timed = SpikeCourses(
            **vars(measure),
            average=average,
            lags=lags,
            lag_errors=errors,
            singles=singles[singles >= 0],
        )
        return found, [timed]

    def _lags(
        self, found: Solution, measure: TimeCourses, trials: FloatArray
    ) -> tuple[list[int], FloatArray, FloatArray]:
        """Return the rows with the earliest sure one first, and their lags and errors behind it."""
        if not (sources := found.sources):
            return [], np.zeros(0), np.zeros(0)
        window, sfreq = self.evidence.conditions[0].window, self.evidence.problem.sfreq
        times, baseline = self.kind.spikes.times, self.kind.window["baseline"]
        quiet = noise_window(times, sfreq, window, baseline, None)
        courses = measure.source_filters(sources, found.active) @ trials
        rises, draws, is_clear = rise_samples(courses, window, quiet, np.random.default_rng(0))
        rises, draws = rises / sfreq, draws / sfreq
        first = earliest(rises, draws, is_clear & [s.confidence >= SURE for s in sources])
        order = [first, *(row for row in range(len(sources)) if row != first)]
        lags, errors = lags_behind(first, rises, draws)
        return order, lags[order], errors[order]


def _doubted(solution: Solution, kind: Kind, notes: Notes) -> Solution:
    """Multiply each confidence by the probability, from even odds, that the marks are no chance.

    The odds are the bound of Sellke, Bayarri and Berger (2001, doi:10.1198/000313001300339950).
    """
    chance = min(kind.chance, 1 / np.e)
    share = 1 / (1 - np.e * xlogy(chance, chance))
    if share < SURE:
        notes.add(
            f"Marks at random times find as much as the {len(kind.rows)} of {kind.name!r} do (p = "
            f"{kind.chance:.2f}), so no row is sure."
        )
    sources = [replace(s, confidence=share * s.confidence) for s in solution.sources or ()]
    return replace(solution, sources=tuple(sources))


def _trials(kind: Kind, response: Response) -> FloatArray:
    """Return a kind's spikes at the fitted channels, shape (n_spikes, n_channels, n_times)."""
    channels = response.channels
    spikes = as_electrodes(kind.spikes, channels.head.forward, Notes(quiet=True))
    data = spikes.get_data(channels.names)
    return channels.projector @ data.reshape(-1, *data.shape[-2:])


def _singles(kind: Kind, response: Response, solution: Solution) -> tuple[IntArray, FloatArray]:
    """Return each spike's best location or -1, and the share of its whitened variance explained."""
    problem = response.problem
    whitener = whitener_without(problem.whitener, solution.outliers)
    gain = (whitener @ problem.sensor_gain).reshape(len(whitener), -1, problem.n_orient)
    start, end = (kind.peak + edge for edge in _SINGLE)
    window = fit_window(kind.spikes.times, problem.sfreq, start, end)
    data = whitener @ _trials(kind, response)[:, :, window]
    return best_dipoles(gain, data, response.channels.head.space.positions)


def _mark_table(
    marks: list[dict[str, Any]], locations: IntArray, shares: FloatArray, anatomy: Anatomy
) -> "pd.DataFrame":
    """Return a row for each mark, in the order of time, with its own dipole if it has one."""
    import pandas as pd

    table = pd.DataFrame(marks, columns=["time", "condition", "mark", "left_out", "shift_ms"])
    places: dict[str, Any] = {
        "hemi": [("lh", np.nan, "rh")[side + 1] for side in anatomy.sides[locations]],
        "zone": [[*anatomy.zone_names, np.nan][zone] for zone in anatomy.zone_index[locations]],
    }
    frames = {"{}_m": anatomy.space.positions, "mni_{}": anatomy.mni, "scanner_{}": anatomy.scanner}
    for name, points in frames.items():
        places |= dict(zip(map(name.format, "xyz"), points[locations].T, strict=True))
    table = table.join(pd.DataFrame(places)[locations >= 0]).assign(gof=100 * shares)
    return table.sort_values("time", kind="stable", ignore_index=True)
