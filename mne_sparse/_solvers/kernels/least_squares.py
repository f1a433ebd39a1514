"""Completing a solution by least squares, reordering its rows, and joining single samples'."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from ..types import FloatArray, IntArray, Problem, Sensors, Solution, Solver, Source, gain_columns


def whitener_without(whitener: FloatArray, channels: IntArray) -> FloatArray:
    """Return a whitener that is blind to some channels."""
    if not len(channels):
        return whitener
    patterns = whitener[:, channels] / np.linalg.norm(whitener[:, channels], axis=0)
    blind = linalg.null_space(patterns.T, rcond=1e-8).T @ whitener
    blind[:, channels] = 0
    return blind


def unmixing(fields: FloatArray) -> FloatArray:
    """Return the least-squares map (k, rows) to the amplitudes of some fields (rows, k)."""
    norms = np.linalg.norm(fields, axis=0) + 1e-300
    return np.linalg.pinv(fields / norms, rcond=1e-2) / norms[:, None]


def source_fields(
    sensors: Sensors, sources: Sequence[Source], active: IntArray, patterns: FloatArray
) -> FloatArray:
    """Return the projected fields (n_channels, n_sources) of the sources' patterns of moments."""
    gain = sensors.sensor_gain[:, gain_columns(active, patterns.shape[1])]
    fields = sensors.projector @ (gain @ patterns.reshape(gain.shape[1], len(sources)))
    for i, source in enumerate(sources):
        if source.field is not None:
            fields[:, i] = source.field
    return fields


def complete(problem: Problem, solution: Solution) -> Solution:
    """Fill in ``sources`` and ``operator`` by least squares on the active locations."""
    if solution.sources is not None:
        sources = (
            replace(source, members=np.intersect1d(source.members, solution.active))
            for source in solution.sources
        )
        solution = replace(solution, sources=tuple(sources))
        if solution.operator is not None:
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


def with_factors(solution: Solution) -> Solution:
    """Give each source one pattern of moments and one time course: its first component."""
    assert solution.sources is not None
    n_active, n_orient, n_times = solution.moments.shape
    sources = solution.sources
    patterns = np.zeros((n_active, n_orient, len(sources)))
    courses = np.zeros((len(sources), n_times))
    for i, source in enumerate(sources):
        rows = np.searchsorted(solution.active, source.members)
        moments = solution.moments[rows].reshape(-1, n_times)
        pattern = np.linalg.svd(moments, full_matrices=False)[0][:, 0]
        patterns[rows, :, i], courses[i] = pattern.reshape(-1, n_orient), pattern @ moments
    return replace(solution, factors=(patterns, courses))


def existence(solution: Solution, fields: FloatArray) -> FloatArray:
    """Return each source's weight in the estimate: what the operator passes of its own field."""
    assert solution.factors is not None and solution.operator is not None
    patterns = solution.factors[0].reshape(len(solution.operator), fields.shape[1])
    return np.linalg.lstsq(patterns, solution.operator @ fields)[0].diagonal()


def take(solution: Solution, order: Sequence[int] | IntArray) -> Solution:
    """Return a solution with its sources in another order, each still pointing at its partner."""
    assert solution.sources is not None and solution.factors is not None
    rows = np.asarray(order, int)
    place = {old: new for new, old in enumerate(rows.tolist())}
    sources = [solution.sources[row] for row in rows]
    patterns, courses = solution.factors
    settings = solution.settings
    if solution.has_probability:  # The default method's lists have an entry for each source.
        settings = {
            key: [value[row] for row in rows] if isinstance(value, list) else value
            for key, value in settings.items()
        }
    return replace(
        solution,
        sources=tuple(replace(source, pair=place.get(source.pair, -1)) for source in sources),
        factors=(patterns[..., rows], courses[rows]),
        filters=None if solution.filters is None else solution.filters[rows],
        settings=settings,
    )


def solve_samples(solver: Solver, problem: Problem, samples: Iterable[int]) -> list[Solution]:
    """Solve some samples, keeping of each solution only what can be joined."""
    solutions = []
    for t in samples:
        solution = solver(problem.sample(t))
        solutions.append(replace(solution, sources=None, operator=None))
    return solutions


def join_samples(solutions: list[Solution]) -> Solution:
    """Join single-sample solutions. A channel is bad if it is so in most samples."""
    active = np.unique(np.concatenate([s.active for s in solutions])).astype(int)
    moments = np.zeros((len(active), solutions[0].moments.shape[1], len(solutions)))
    for t, solution in enumerate(solutions):
        moments[np.searchsorted(active, solution.active), :, t] = solution.moments[:, :, 0]
    channels, counts = np.unique(
        np.concatenate([s.outliers for s in solutions]), return_counts=True
    )
    reported = [key for key in ("n_iter", "objective") if all(key in s.settings for s in solutions)]
    return Solution(
        active,
        moments,
        converged=all(s.converged for s in solutions),
        outliers=channels[2 * counts > len(solutions)].astype(int),
        settings={key: [s.settings[key] for s in solutions] for key in reported},
        notes=tuple(dict.fromkeys(note for s in solutions for note in s.notes)),
        warnings=tuple(dict.fromkeys(line for s in solutions for line in s.warnings)),
    )
