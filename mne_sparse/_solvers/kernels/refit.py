"""From a set of locations to time courses and a ranked table."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..types import FloatArray, IntArray, Solution, Source
from .compressed import CompressedProblem
from .least_squares import whitener_without
from .noise_level import channel_warning
from .subsets import backward_elimination

LOUD_RESIDUAL = (
    "The residual is well above the noise covariance, and the penalty was raised to match. Look "
    "for faulty channels, a wrong nave, or activity that is not sparse."
)
TOO_MANY = "There are too many sources to tell apart. Raise alpha, or shorten the window."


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
        What the method solved.
    support : iterable of int
        The active locations, ascending.
    converged : bool
        Whether the search converged.
    outliers : ndarray of int | None
        Channels to leave out. None if the method does not look for any.
    shrinkage : ndarray | None
        A ridge for each location. None leaves only the weak prior of the dictionary.
    **settings
        What the method chose.
    """
    problem, width = compressed.problem, compressed.dictionary.n_orient
    active = np.array(list(support), int)
    components = compressed.data * np.sqrt(compressed.noise)
    warnings = channel_warning(problem, components) if outliers is None else ()
    outliers = np.zeros(0, int) if outliers is None else outliers
    whitener = whitener_without(problem.whitener, outliers)
    data, to_moments = whitener @ problem.sensor_data, compressed.dictionary.to_moments[active]
    gain = whitener @ problem.sensor_gain[:, problem.columns(active)]
    gain = gain @ block_diag(np.zeros((0, 0)), *to_moments)
    if shrinkage is None:
        ridge = compressed.dictionary.ridge(
            active, np.sum(data**2, axis=0).max() / compressed.noise
        )
    else:
        ridge = np.diag(np.repeat(shrinkage, width))
    gram = gain.T @ gain + ridge
    inverse = np.linalg.solve(gram, gain.T @ whitener)
    operator = to_moments @ inverse.reshape(-1, width, whitener.shape[1])
    residual = data - gain @ (inverse @ problem.sensor_data)
    # The best source is dropped last, even if a neighbour shares its work.
    dropped = [active[i] for i, _ in backward_elimination(gram, gain.T @ data, len(active))]
    if shrinkage is None and len(active) >= max(compressed.subsets.max_size, 3):
        warnings += (TOO_MANY,)
    return Solution(
        active=active,
        moments=operator @ problem.sensor_data,
        converged=converged,
        sources=tuple(Source(int(i), np.array([i])) for i in reversed(dropped)),
        outliers=outliers,
        operator=operator.reshape(-1, whitener.shape[1]),
        settings={
            "n_components": compressed.data.shape[1],
            "noise_scale": compressed.noise,
            **settings,
        },
        notes=(LOUD_RESIDUAL,) if min(compressed.noise, np.mean(residual**2)) > 2 else (),
        warnings=warnings,
    )
