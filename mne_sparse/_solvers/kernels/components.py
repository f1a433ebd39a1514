"""A window of data, compressed to the few fields that stand above the noise."""

from dataclasses import replace

import numpy as np

from ..types import FloatArray, Problem
from .dictionary import Dictionary
from .subsets import Subsets, Support
from .temporal import temporal_modes

#: A component is signal if its power is this many times the largest that noise usually gives.
MARGIN = 1.1


def signal_components(problem: Problem) -> FloatArray:
    """Return the leading temporal components of the whitened data, at least one.

    A singular vector collects more noise the weaker its signal, so each is scaled back to unit
    noise by the spiked covariance model.

    Returns
    -------
    components : ndarray, shape (rank, n_components)
        Whitened fields, strongest first.
    """
    data = problem.data
    if data.shape[1] == 1:
        return data
    fields, values, count, n_modes = _decompose(temporal_modes(problem, data))
    if count:
        # With few channels the signal leaks into the noise spectrum. Measure that again without it.
        rest = _without_sources(problem, fields[:, :count] * values[:count])
        fields, values, count, n_modes = _decompose(temporal_modes(rest, data))
    rank, spare, values = len(data), n_modes - 1, values[: max(count, 1)]
    excess = np.maximum(values**2, _edge(rank, n_modes)) - rank - spare
    signal = (excess + np.sqrt(excess**2 - 4 * rank * spare)) / 2
    return fields[:, : len(values)] * values / (1 + spare / signal)


def _without_sources(problem: Problem, components: FloatArray) -> Problem:
    """Subtract one dipole for each component from the data.

    Subtracting the components themselves would take the noise of their cosines along.
    """
    dictionary = Dictionary.from_problem(problem)
    subsets, support = Subsets(dictionary, components), Support()
    for _ in range(min(components.shape[1], (subsets.max_size + 1) // 2)):
        support = subsets.grow(support)
    gain = dictionary.columns(np.array(support))
    fitted = gain @ np.linalg.lstsq(gain, problem.data, rcond=1e-3)[0]
    rest = problem.sensor_data - np.linalg.lstsq(problem.whitener, fitted)[0]
    return replace(problem, sensor_data=rest)


def _edge(rank: int, n_modes: int) -> float:
    """Return the largest squared singular value to expect of unit noise."""
    return float(np.sqrt(rank) + np.sqrt(n_modes)) ** 2


def _decompose(modes: FloatArray) -> tuple[FloatArray, FloatArray, int, int]:
    """Return the left singular vectors and values, how many are signal, and the number of modes."""
    if not modes.size:
        modes = np.zeros((len(modes), 1))
    fields, values, _ = np.linalg.svd(modes, full_matrices=False)
    count = min(np.sum(values**2 > MARGIN * _edge(*modes.shape)), max(len(modes) // 4, 1))
    return fields, values, int(count), modes.shape[1]
