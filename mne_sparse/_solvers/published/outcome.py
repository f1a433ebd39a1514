"""From a paper's estimate of a few columns to a solution for every sample."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.dictionary import Dictionary, block_norms, correlate
from ..kernels.noise_level import channel_warning
from ..kernels.thresholds import chi2_threshold
from ..types import FloatArray, IntArray, Problem, Solution, Source

#: Wraps the iterations of a long run, to show a bar.
Progress = Callable[[range], Iterable[int]]

ONLY_NOISE = (
    "No location explains more of the data than noise would, but the paper's algorithm has no "
    'test for that. Do not read these sources; variant="refined" has such a test.'
)
NOT_SPARSE = (
    "The paper's algorithm left {count} sources, too many to tell apart with data of rank {rank}. "
    'They probably fit noise. Compare with variant="refined".'
)
JOINT = (
    "The paper solves one sample. Here the window's leading temporal components ({count}) were "
    "solved together; joint=False solves each sample alone."
)


@dataclass(frozen=True)
class Outcome:
    """Where an algorithm stopped.

    Attributes
    ----------
    coefs : ndarray, shape (n_blocks, n_orient, n_columns)
        The estimate.
    objective : list of float
        The paper's objective after each iteration.
    converged : bool
        Whether the stopping rule was met before the last allowed iteration.
    """

    coefs: FloatArray
    objective: list[float]
    converged: bool


def to_solution(
    problem: Problem,
    data: FloatArray,
    moments: FloatArray,
    outcome: Outcome,
    *,
    is_robust: bool = False,
    **settings: Any,
) -> Solution:
    """Give the moments (n_locations, n_orient, n_columns) of ``data`` their time courses.

    Nothing is refitted: a single sample gets exactly these moments. Over a window, each column
    brings the time course that it has in the measurements.
    """
    active: IntArray = np.flatnonzero(moments.any(axis=(1, 2)))
    operator = moments[active] @ (np.linalg.pinv(data) @ problem.whitener)
    gain = problem.gain[:, problem.columns(active)].T
    fields = gain.reshape(len(active), problem.n_orient, len(data)).mT @ moments[active]
    order = active[np.argsort(-block_norms(fields), kind="stable")]
    warnings = () if is_robust else channel_warning(problem, data)
    if len(active) and not stands_out(problem, data):
        warnings += (ONLY_NOISE,)
    elif moments.any(axis=2).sum() > len(data) / 2:
        warnings += (NOT_SPARSE.format(count=len(active), rank=len(data)),)
    return Solution(
        active=active,
        moments=operator @ problem.sensor_data,
        converged=outcome.converged,
        sources=tuple(Source(int(i), np.array([i])) for i in order),
        operator=operator.reshape(-1, operator.shape[2]),
        settings=settings | record(outcome, data),
        notes=window_notes(problem, data),
        warnings=warnings,
    )


def record(outcome: Outcome, data: FloatArray) -> dict[str, Any]:
    """Return what every published solver reports."""
    history = outcome.objective
    return {"n_components": data.shape[1], "n_iter": len(history), "objective": history}


def window_notes(problem: Problem, data: FloatArray) -> tuple[str, ...]:
    """Say how a window was solved, if there is more than one sample."""
    return (JOINT.format(count=data.shape[1]),) if problem.sensor_data.shape[1] > 1 else ()


def stands_out(problem: Problem, data: FloatArray) -> bool:
    """Tell whether some location explains more of the data than it would of noise."""
    atoms = Dictionary.from_problem(problem).atoms
    best = block_norms(correlate(atoms, data).T).max() ** 2
    return bool(best > chi2_threshold(problem.n_orient * data.shape[1], atoms.shape[2]))
