"""What a solver may leave out of its solution: the ranking of sources, and the operator."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ..types import FloatArray, IntArray, Problem, Solution, Source


def whitener_without(whitener: FloatArray, channels: IntArray) -> FloatArray:
    """Return a whitener that is blind to some channels."""
    if not len(channels):
        return whitener
    patterns = whitener[:, channels] / np.linalg.norm(whitener[:, channels], axis=0)
    blind = linalg.null_space(patterns.T, rcond=1e-8).T @ whitener
    blind[:, channels] = 0
    return blind


def complete(problem: Problem, solution: Solution) -> Solution:
    """Fill in ``sources`` and ``operator`` by least squares on the active locations."""
    if solution.sources is not None and solution.operator is not None:
        return solution
    whitener = whitener_without(problem.whitener, solution.outliers)
    gain = whitener @ problem.sensor_gain[:, problem.columns(solution.active)]
    # The cut-off drops directions that the sensors cannot see, such as radial ones in MEG.
    inverse = np.linalg.pinv(gain, rcond=1e-4) if gain.size else gain.T
    if solution.operator is None:
        solution = replace(solution, operator=inverse @ whitener)
    if solution.sources is None:
        order = solution.active[
            np.argsort(-_support(gain, inverse, solution.moments), kind="stable")
        ]
        solution = replace(solution, sources=tuple(Source(int(i), np.array([i])) for i in order))
    return solution


def _support(gain: FloatArray, inverse: FloatArray, moments: FloatArray) -> FloatArray:
    """Return each location's power: that which the others cannot explain, if they are few."""
    n_active, n_orient, _ = moments.shape
    if gain.shape[1] <= len(gain) // 2:
        rows = inverse.reshape(n_active, n_orient, len(gain))
        precision = np.linalg.pinv(rows @ rows.transpose(0, 2, 1), hermitian=True)
    else:
        blocks = gain.T.reshape(n_active, n_orient, len(gain))
        precision = blocks @ blocks.transpose(0, 2, 1)
    return np.einsum("nij,nij->n", precision, moments @ moments.transpose(0, 2, 1))
