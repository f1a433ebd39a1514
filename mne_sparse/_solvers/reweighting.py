"""Reweighting to a local minimum, and the restarts that leave it."""

from collections.abc import Callable, Iterator

import numpy as np

from .group_lasso import BlockFit
from .subsets import Subsets, Support, as_support


def fixed_point(
    step: Callable[[BlockFit], BlockFit], fit: BlockFit, max_iter: int, tol: float
) -> BlockFit:
    """Repeat a step until the coefficients change by less than ``tol`` of their norm."""
    for _ in range(max_iter):
        previous, fit = fit, step(fit)
        if fit.is_close(previous, tol):
            return fit
    return BlockFit(fit.support, fit.coefs, converged=False)


def least_squares(subsets: Subsets, support: Support) -> BlockFit:
    """Return the unpenalised fit on a support."""
    return BlockFit(np.array(support, int), subsets.coefs(support))


def neighbours(subsets: Subsets, support: Support) -> Iterator[Support]:
    """Yield promising supports: the sources moved, then with one fewer, then with one more."""
    yield subsets.swap(support)
    for dropped in support:
        yield subsets.swap(tuple(location for location in support if location != dropped))
    if len(support) < subsets.max_size:
        yield subsets.grow(support)


def relocate(
    fit: BlockFit,
    propose: Callable[[BlockFit], Iterator[Support]],
    restart: Callable[[Support], BlockFit],
    cost: Callable[[BlockFit], float],
) -> BlockFit:
    """Restart a method from nearby supports for as long as its own cost falls.

    Reweighting can delete a source but never move or revive one, and on a lead field the first
    pass is seldom exactly right.

    Parameters
    ----------
    fit : BlockFit
        The method's first answer.
    propose : callable
        Yields supports to try, given the best answer so far.
    restart : callable
        Runs the method from a support.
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
        for support in propose(fit):
            if support in tried:
                continue
            tried.add(support)
            trial = restart(support)
            if (value := cost(trial)) < lowest:
                fit, lowest = trial, value
                break
        else:
            return fit
