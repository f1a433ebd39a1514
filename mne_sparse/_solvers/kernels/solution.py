"""From a paper's estimate to a solution: as it is, or after the subset search and a refit."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import null_space

from ..types import FloatArray, IntArray, Problem, Solution, Source
from .compressed import (
    CompressedProblem,
    Subsets,
    Support,
    as_support,
    backward_elimination,
    channel_warning,
    noise_floor,
    signal_components,
)
from .dictionary import (
    JITTER,
    Dictionary,
    block_norms,
    chi2_threshold,
    correlate,
    select_multiple,
    with_channels,
)
from .least_squares import whitener_without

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

#: Larger supports take too long to grow again from each of their sources.
MAX_REGROWN = 6
#: The rise in a source's price with the log of its power. It is that of reweighted L1, whose log
#: penalty has the same threshold for a lone source.
LOG_PRICE = 1 / 4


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


def refine(
    problem: Problem, start: list[int], *, alpha: float | str, depth: float | None
) -> Solution:
    """Search the subsets of locations from those of ``start``, strongest first, and refit."""
    compressed = CompressedProblem.prepare(problem, Dictionary.from_problem(problem, depth))
    support, settings = search(compressed, start, alpha)
    return refit(compressed, support, True, **settings)


def refine_with_channels(
    problem: Problem, start: list[int], *, alpha: float | str, depth: float | None
) -> Solution:
    """Do as :func:`refine`, but the search may also take single channels, which are left out."""
    sources = Dictionary.from_problem(problem, depth)
    joined = problem.memo(f"channels {depth}", lambda: with_channels(sources, problem.whitener))
    compressed = CompressedProblem.prepare(problem, joined)
    first = sources.n_locations
    # With the channels in the start, the first moves do not draw the sources towards them.
    strongest = as_support(start[: compressed.subsets.max_size // 2])
    start = list(add_channels(compressed.subsets, strongest, first))
    support, settings = search(compressed, start, alpha)
    blocks = np.array(add_channels(compressed.subsets, support, first), int)
    locations, suspects = blocks[blocks < first], blocks[blocks >= first] - first
    outliers = confirm_outliers(problem, locations, suspects)
    if len(suspects):  # Over a window they took up temporal components, which raised the price.
        blind = problem
        if len(outliers):
            blind = replace(problem, whitener=whitener_without(problem.whitener, outliers))
        compressed = CompressedProblem.prepare(blind, Dictionary.from_problem(blind, depth))
        support, settings = search(compressed, list(locations), alpha)
    return refit(compressed, support, True, outliers=outliers, **settings)


def search(
    compressed: CompressedProblem, start: list[int], alpha: float | str
) -> tuple[Support, dict[str, Any]]:
    """Minimise the misfit plus a price per block; return the support, and what was chosen."""
    subsets = compressed.subsets
    first = as_support(start[: subsets.max_size])
    multiple, (support, costs) = select_multiple(
        alpha,
        compressed.dictionary,
        compressed.data,
        lambda multiple: relocate(subsets, first, multiple * compressed.price),
        lambda found: (len(found[0]), subsets.misfit(found[0])),
    )
    return support, {"alpha": multiple, "price": multiple * compressed.price, "search_cost": costs}


def relocate(subsets: Subsets, start: Support, price: float) -> tuple[Support, list[float]]:
    """Descend, then move to nearby supports while :func:`graded_cost` falls; list its values.

    Neighbouring lead fields are nearly parallel, so a first answer is seldom exactly right.
    """
    support = descend(subsets, subsets.eliminate(start, price), price)
    costs = [graded_cost(subsets, start, price), graded_cost(subsets, support, price)]
    while True:
        trials = (subsets.eliminate(other, price) for other in neighbours(subsets, support))
        better = next((x for x in trials if graded_cost(subsets, x, price) < costs[-1]), None)
        if better is None:
            return support, costs
        support = better
        costs.append(graded_cost(subsets, support, price))


def graded_cost(subsets: Subsets, support: Support, price: float) -> float:
    """Return the misfit plus a price per source, which grows with the log of the source's size.

    At a flat price, a strong source that the head model fits badly is split into two.
    """
    excess = np.maximum(subsets.sizes(support) ** 2 / price, 1)
    return subsets.cost(support, price) + LOG_PRICE * price * float(np.log(excess).sum())


def descend(subsets: Subsets, support: Support, price: float) -> Support:
    """Drop, move and add sources until no single step lowers their cost."""
    while True:
        start = support
        support = subsets.eliminate(subsets.sweep(support), price)
        location, gain = subsets.best_addition(support)
        if gain > price and len(support) < subsets.max_size:
            support = as_support([*support, location])
        if subsets.cost(support, price) >= subsets.cost(start, price):
            return start


def neighbours(subsets: Subsets, support: Support) -> Iterator[Support]:
    """Yield promising supports, nearest first.

    The sources are moved; one is dropped; one is added; all but one are placed afresh.
    """
    yield subsets.swap(support)
    for dropped in support:
        yield subsets.swap(tuple(j for j in support if j != dropped))
    if len(support) < subsets.max_size:
        yield subsets.grow(support)
    for kept in support if len(support) <= MAX_REGROWN else ():
        regrown: Support = (kept,)
        while len(regrown) < len(support):
            regrown = subsets.grow(regrown)
            yield regrown


def outlier_threshold(n_columns: int, n_channels: int) -> float:
    """Return the squared residual that unit noise gives some channel once in a thousand fits."""
    return chi2_threshold(n_columns, 50 * n_channels)


def add_channels(subsets: Subsets, support: Support, first: int) -> Support:
    """Add the outlying channels, which are the blocks from ``first`` on; no source moves."""
    limit = outlier_threshold(subsets.data.shape[1], subsets.dictionary.n_locations - first)
    while len(support) < subsets.max_size:
        gains = subsets.gains(support)[first:]
        if gains.max() < limit:
            break
        support = as_support([*support, first + int(gains.argmax())])
    return support


def confirm_outliers(problem: Problem, support: IntArray, suspects: IntArray) -> IntArray:
    """Keep the suspect channels that stand out from what the sources leave in the others."""
    if not len(suspects):
        return suspects
    sources = problem.gain[:, problem.columns(support)]
    outside = null_space(sources.T, rcond=1e-4).T if len(support) else np.eye(len(sources))
    fields, data = outside @ problem.whitener[:, suspects], outside @ signal_components(problem)
    if len(data) <= len(suspects):
        return suspects
    fields /= np.linalg.norm(fields, axis=0)
    residual = data - fields @ np.linalg.lstsq(fields, data)[0]
    noise = max(np.sum(residual**2) / (data.size - len(suspects) * data.shape[1]), 1)
    limit = noise * outlier_threshold(data.shape[1], len(problem.sensor_data))
    gram, confirmed = fields.T @ fields + JITTER * np.eye(len(suspects)), list(suspects)
    for index, loss in backward_elimination(gram, fields.T @ data, len(suspects)):
        if loss > limit:
            break
        confirmed.remove(suspects[index])
    return np.array(confirmed, int)
