"""What the refined variants add to a paper's answer: the subset search, and a refit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import null_space

from ..types import IntArray, Problem, Solution
from .compressed import CompressedProblem, signal_components
from .dictionary import JITTER, Dictionary, with_channels
from .least_squares import whitener_without
from .solution import refit
from .subsets import Subsets, Support, as_support, backward_elimination
from .thresholds import chi2_threshold, select_multiple

#: Larger supports take too long to grow again from each of their sources.
MAX_REGROWN = 6
#: The rise in a source's price with the log of its power. It is that of reweighted L1, whose log
#: penalty has the same threshold for a lone source.
LOG_PRICE = 1 / 4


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
