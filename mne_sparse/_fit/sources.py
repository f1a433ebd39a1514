"""Any method, with the whole result."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np

from .._head.head import Head
from .._methods.default import ROBUST_L0
from .._methods.options import at_least, check_options
from .._methods.run import RUN_OPTIONS, solve_response
from .._methods.table import choose
from .._prepare.channels import check_recording
from .._prepare.conditions import Recording
from .._prepare.quality import unequal_trials
from .._prepare.response import Response
from .._result.fit import SparseFit
from .._result.responses import measure_time_courses
from .._result.result import Result
from .._solvers.kernels.least_squares import complete
from .._solvers.types import Solution
from .._utils.docs import fill_doc
from .._utils.notes import Notes
from .._utils.progress import working
from .seeds import locate_seeds
from .stability import check_trials, with_stability

_UNREPORTED = ("verbose", "n_jobs", "zones", "subjects_dir")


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
    %(noise_cov)s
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
    %(subjects_dir)s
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
    if n_resamples:
        check_trials(recordings)
    chosen = choose(method, options)
    options = chosen.options(options, chosen.name)
    if seeds is not None and (chosen is not ROBUST_L0 or not options["joint"]):
        raise ValueError(
            "seeds are for the default method, with joint=True. Leave method and joint out."
        )
    with mne.use_log_level(options["verbose"]), working(f"fitting {chosen.name}"):
        notes, info = Notes.for_call(options["verbose"]), recordings[0].info
        head = Head.build(
            forward,
            notes,
            info=info,
            loose=options["loose"],
            zones=zones,
            subjects_dir=subjects_dir,
        )
        if seeds is not None:
            chosen = replace(
                chosen, solve=partial(chosen.solve, seeds=locate_seeds(seeds, head, notes))
            )

        def solve(data: list[Any], notes: Notes) -> tuple[Response, Solution]:
            response, solution = solve_response(chosen, head, data, noise_cov, options, notes)
            return response, complete(response.problem, solution)

        response, solution = solve(recordings, notes)
        if n_resamples:
            solution = with_stability(
                solution,
                head.space.positions,
                recordings,
                lambda trials: solve(trials, Notes(quiet=True))[1],
                n_resamples,
                options.get("rng", 0),
            )
        if text := unequal_trials([c.evoked.nave for c in response.conditions]):
            notes.add(text)
        settings = reported_settings(chosen.name, options) | {"n_resamples": n_resamples}
        settings |= {} if seeds is None else {"seeds": getattr(seeds, "values", seeds)}
        fits = make_fits(response, solution, settings, notes)
    return fits if many else fits[0]


def reported_settings(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return the method and those of its options that a result keeps."""
    reported = {k: v for k, v in (RUN_OPTIONS | options).items() if k not in _UNREPORTED}
    return {"method": method, **reported}


def make_fits(
    response: Response, solution: Solution, settings: dict[str, Any], notes: Notes
) -> list[SparseFit]:
    """Measure a complete solution in each condition, and name its sources."""
    channels, problem, active = response.channels, response.problem, solution.active
    sources = [
        replace(s, members=np.intersect1d(s.members, active)) for s in solution.sources or ()
    ]
    solution, fits = replace(solution, sources=tuple(sources)), []
    bad_channels = [channels.names[row] for row in solution.outliers]
    settings = settings | {
        "noise": "covariance" if problem.noise_origin == "diagonal" else problem.noise_origin,
        "n_channels": len(channels.names),
        "whitened_rank": len(problem.whitener),
    }
    for measure in measure_time_courses(response, solution):
        times, nave = measure.measured.times, measure.measured.nave
        own = settings | {"tmin": times[0], "tmax": times[-1], "nave": nave}
        fits.append(
            SparseFit(Result.of(channels.head, solution, measure, bad_channels, own, notes))
        )
    return fits
