"""This package's subset search: the moves that leave a local minimum."""

from collections.abc import Callable, Iterator

from ..kernels.group_lasso import BlockFit
from ..kernels.subsets import Subsets, Support, as_support
from ..types import IntArray

#: Larger supports take too long to grow again from each of their sources.
MAX_REGROWN = 6


def descend(subsets: Subsets, support: Support, price: float) -> Support:
    """Drop, move and add sources until no single step lowers their cost."""
    while True:
        start = support
        support = subsets.eliminate(subsets.sweep(support), price)
        location, gain = subsets.best_addition(support)
        if gain > price and len(support) < subsets.max_size:
            support = as_support([*support, location])
        if (
            subsets.cost(support, price) >= subsets.cost(start, price)
            and len(start) <= subsets.max_size
        ):
            return start


def neighbours(subsets: Subsets, locations: IntArray) -> Iterator[BlockFit]:
    """Yield least-squares fits on promising supports, nearest first.

    The sources are moved; one is dropped; one is added; all but one are placed afresh.
    """
    support = as_support(locations)
    yield subsets.fit(subsets.swap(support))
    for dropped in support:
        yield subsets.fit(subsets.swap(tuple(j for j in support if j != dropped)))
    if len(support) < subsets.max_size and subsets.best_addition(support)[1] > 0:
        yield subsets.fit(subsets.grow(support))
    for kept in support if len(support) <= MAX_REGROWN else ():
        regrown: Support = (kept,)
        while len(regrown) < len(support):
            regrown = subsets.grow(regrown)
            yield subsets.fit(regrown)


def relocate(
    fit: BlockFit,
    starts: Callable[[BlockFit], Iterator[BlockFit]],
    run: Callable[[BlockFit], BlockFit],
    cost: Callable[[BlockFit], float],
) -> BlockFit:
    """Restart a method from nearby supports for as long as its own cost falls.

    Reweighting can delete a source but never move or revive one, and on a lead field the first
    pass is seldom exactly right.

    Parameters
    ----------
    fit : BlockFit
        The method's first answer.
    starts : callable
        Yields starts to try, given the best answer so far.
    run : callable
        Runs the method from a start.
    cost : callable
        The method's objective.

    Returns
    -------
    fit : BlockFit
        The best answer found.
    """
    lowest, tried = cost(fit), set()
    while True:
        tried.add(as_support(fit.support))
        for start in starts(fit):
            if (support := as_support(start.support)) in tried:
                continue
            tried.add(support)
            trial = run(start)
            if (value := cost(trial)) < lowest:
                fit, lowest = trial, value
                break
        else:
            return fit
