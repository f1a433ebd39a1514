"""Any method, with the whole result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._methods.options import at_least, check_options
from .._methods.run import Options, comment_on_response
from .._methods.table import choose
from .._prepare.channels import check_recording
from .._prepare.response import Recording, Response, unequal_trials
from .._result.fit import SparseFit
from .._result.time_courses import measure_time_courses
from .._solvers.types import DEEP, FloatArray, Solution, Source
from .._utils.docs import fill_doc
from .._utils.notes import Notes
from .._utils.progress import counted
from .pipeline import Measured, Observed, find_sources, fit
from .seeds import locate_seeds

# A source is found again within so many metres, plus half its extent, at an overlapping time.
_SAME_PLACE = 0.02


@fill_doc
def fit_sources(
    evoked: Recording | Sequence[Recording],
    forward: mne.Forward | None = None,
    noise_cov: mne.Covariance | None = None,
    *,
    method: str | Callable[..., Any] = "robust_l0",
    zones: Any = None,
    subjects_dir: str | Path | None = None,
    n_resamples: int = 0,
    seeds: Any = None,
    **options: Any,
) -> Any:
    """Find the sources of an evoked response, and name them.

    Parameters
    ----------
    evoked : mne.Evoked | mne.Epochs | list
        EEG, MEG or both, in SI units. Epochs are averaged and supply their own covariance. The
        conditions in a list, all of one subject, are fitted with one shared set of sources.
    forward : mne.Forward | None
        The head model. None uses :func:`make_template_forward`, for EEG.
    method : str | callable
        "robust_l0", "lpiss", "smoothed_l0", "lapps", "three_sco", "zone_sbl", "focuss", "loreta"
        or "lasso". "eloreta", "sloreta" and "dspm" are MNE's, with ``lambda2`` and ``depth``;
        their table lists the map's peaks, and dSPM's estimate holds its statistic. Or
        ``solver(gain, data, *, n_orient, positions)``, which gets whitened arrays
        of shape (rank, n_locations * n_orient) and (rank, n_times), with noise of unit variance,
        and returns moments in A·m of shape (n_locations * n_orient, n_times). It may
        also take the mesh, and report channels and convergence: see :ref:`tut-own-solver`.
    zones : str | path-like | list of mne.Label | None
        The zones that name the sources, and that "zone_sbl" chooses among: an atlas name for
        :func:`read_zones`, labels, or a label volume. None is "aparc", where that can be known.
    n_resamples : int
        With Epochs, how many times to draw the trials anew and fit again, for the table's
        ``stability``.
    seeds : list | None
        MNI positions in mm, or zone names. The default method then fits exactly one dipole for
        each, in this order: at the position, or at the best place in the zone. See :ref:`seeds`.
    **options : dict
        The options of the method's function, such as ``tmin`` and ``tmax``.

    Returns
    -------
    fit : SparseFit | list of SparseFit
        The result, with moments in A·m; a list for a list.

    Examples
    --------
    >>> fit = mne_sparse.fit_sources(evoked, tmin=0.08, tmax=0.12)
    >>> fit.to_data_frame()["zone"].tolist()
    ['lateraloccipital-lh']
    """
    many = isinstance(evoked, list | tuple)
    recordings: list[Any] = list(evoked) if many else [evoked]
    if not recordings:
        raise ValueError("The list of conditions is empty. Give at least one Evoked.")
    for recording in recordings:
        check_recording(recording)
    check_options({"n_resamples": n_resamples}, {"n_resamples": at_least(0)})
    if n_resamples and not all(isinstance(own, mne.BaseEpochs) for own in recordings):
        raise ValueError("n_resamples draws from the trials. Pass Epochs, not their average.")
    chosen = choose(method, options)
    asked = Options.of(
        chosen,
        chosen.name,
        options,
        forward=forward,
        noise_cov=noise_cov,
        zones=zones,
        subjects_dir=subjects_dir,
        seeds=seeds,
    )
    with asked.running(f"fitting {chosen.name}") as notes:
        head = asked.head(recordings[0].info, notes)
        observed = _Conditions(
            known={"seeds": locate_seeds(seeds, head, notes)},
            evidence=asked.response(head, recordings, notes),
            settings={"n_resamples": n_resamples},
            recordings=recordings,
            n_resamples=n_resamples,
        )
        fits = [SparseFit(result) for result in fit(observed, asked, notes)]
    return fits if many else fits[0]


@dataclass(frozen=True, kw_only=True)
class ObservedResponse(Observed):
    """One subject's averages, whose sources are measured by their time courses."""

    evidence: Response

    def comment(self, rows: Solution, options: Options, notes: Notes) -> None:
        """Also tell whether the rows explain too little, and why there may be none."""
        comment_on_response(self.evidence, rows, options.method.name, notes)


@dataclass(frozen=True, kw_only=True)
class _Conditions(ObservedResponse):
    """Conditions that share their sources, and their trials if those are to be resampled."""

    recordings: list[Any]
    n_resamples: int

    def measure(self, found: Solution, options: Options, notes: Notes) -> Measured:
        if self.n_resamples:
            found = self._with_stability(found, options)
        if text := unequal_trials([c.evoked.nave for c in self.evidence.conditions]):
            notes.add(text)
        return found, measure_time_courses(self.evidence, found)

    def _with_stability(self, solution: Solution, options: Options) -> Solution:
        """Fit bootstrap samples of the trials, and count for each source those that have it too."""
        assert solution.sources is not None
        head, n_resamples = self.evidence.channels.head, self.n_resamples
        rng = np.random.default_rng(options.values.get("rng", 0))
        counts = np.zeros(len(solution.sources))
        loaded = [e if e.preload else e.copy().load_data() for e in self.recordings]
        for _ in counted(range(n_resamples if len(counts) else 0), n_resamples, "Resamples"):
            with mne.use_log_level("error"):
                trials = [e[np.sort(rng.integers(len(e), size=len(e)))] for e in loaded]
                notes = Notes(quiet=True)
                response = options.response(head, trials, notes)
                again = find_sources(response, options, notes, **self.known)
            counts += [
                any(_is_same(source, other, head.space.positions) for other in again.sources)
                for source in solution.sources
            ]
        shares = zip(solution.sources, counts / n_resamples, strict=True)
        return replace(solution, sources=tuple(replace(s, stability=float(x)) for s, x in shares))


def _is_same(source: Source, other: Source, positions: FloatArray) -> bool:
    apart = source.onset > other.offset or other.onset > source.offset
    if DEEP in (source.kind, other.kind):  # As for its confidence, any deep source counts.
        return source.kind == other.kind and not apart
    gap = np.linalg.norm(positions[source.location] - positions[other.location])
    return bool(gap <= _SAME_PLACE + np.nan_to_num(source.extent) / 2) and not apart
