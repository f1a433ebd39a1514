"""From an estimate of a few columns to a solution for every sample, with or without a refit."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..types import FloatArray, IntArray, Problem, Solution, Source
from .compressed import CompressedProblem, channel_warning, noise_floor
from .dictionary import Dictionary, block_norms, correlate
from .subsets import as_support
from .thresholds import chi2_threshold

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
LOUD_RESIDUAL = (
    "The residual is well above the noise covariance, and the penalty was raised to match. Look "
    "for bad channels, a wrong nave, or activity that is not sparse."
)
TOO_MANY = "There are too many sources to tell apart. Raise alpha, or shorten the window."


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


def refit(
    compressed: CompressedProblem,
    support: Iterable[int],
    converged: bool,
    *,
    outliers: IntArray | None = None,
    shrinkage: FloatArray | None = None,
    **settings: Any,
) -> Solution:
    """Fit time courses to every sample on a support, and rank the sources.

    Parameters
    ----------
    compressed : CompressedProblem
        What the method solved. Its whitener is blind to the ``outliers``.
    support : iterable of int
        The active locations, ascending.
    converged : bool
        Whether the method converged.
    outliers : ndarray of int | None
        Channels that were left out. None if the method does not look for any.
    shrinkage : ndarray | None
        A ridge for each location, which keeps the method's own amplitudes. None refits them.
    **settings
        What the method chose.
    """
    problem, active = compressed.problem, np.array(list(support), int)
    inverse = block_inverse(compressed, active, shrinkage)
    operator = compressed.dictionary.to_moments[active] @ inverse
    components = compressed.data * np.sqrt(compressed.noise)
    warnings = channel_warning(problem, components) if outliers is None else ()
    if shrinkage is None and len(active) >= max(compressed.subsets.max_size, 3):
        warnings += (TOO_MANY,)
    ranked = compressed.subsets.ranked(as_support(active), shrinkage)
    return Solution(
        active=active,
        moments=operator @ problem.sensor_data,
        converged=converged,
        sources=tuple(Source(i, np.array([i])) for i in ranked),
        outliers=np.zeros(0, int) if outliers is None else outliers,
        operator=operator.reshape(-1, operator.shape[2]),
        settings=compressed.settings | settings,
        notes=(LOUD_RESIDUAL,) if compressed.noise > 2 * noise_floor(components) else (),
        warnings=warnings,
    )


def block_inverse(
    compressed: CompressedProblem, active: IntArray, shrinkage: FloatArray | None = None
) -> FloatArray:
    """Return the map from channels to some blocks' coefficients, (n_active, width, n_channels).

    It is least squares under the noise and the :func:`field_error`, with the dictionary's weak
    prior; or under the noise alone, with a ridge of ``shrinkage`` for each block.
    """
    problem, dictionary = compressed.problem, compressed.dictionary
    gain = weighted = dictionary.columns(active)
    if shrinkage is None:
        weighted = np.linalg.solve(np.eye(len(gain)) + field_error(problem, gain), gain)
        ridge = dictionary.ridge(active, np.sum(problem.data**2, axis=0).max())
    else:
        ridge = np.diag(np.repeat(shrinkage, dictionary.n_orient))
    inverse = np.linalg.solve(weighted.T @ gain + ridge, weighted.T @ problem.whitener)
    return inverse.reshape(len(active), dictionary.n_orient, len(problem.sensor_data))


def field_error(problem: Problem, gain: FloatArray) -> FloatArray:
    """Return the whitened covariance of what some whitened fields leave unexplained at the sensors.

    It is taken to be independent between channels. A real response lies in the noise's loudest
    patterns, which whitening plays down, so a fit to the noise alone can miss most of it.
    """
    channels = problem.whitener * problem.units
    residual = problem.data - gain @ np.linalg.lstsq(gain, problem.data, rcond=1e-4)[0]
    back = np.linalg.pinv(channels)
    excess = max(np.mean(np.sum((back @ residual) ** 2, axis=0)) - np.sum(back**2), 0)
    return excess / len(channels) * channels @ channels.T
