"""Least squares on a few locations, and the greedy steps of the subset search."""

from collections.abc import Iterator

import numpy as np

from ..types import FloatArray, IntArray
from .dictionary import Dictionary, block_norms, correlate

Support = tuple[int, ...]

#: More sources than this are not sparse, and are not searched for.
MAX_SOURCES = 16


def as_support(locations: IntArray | list[int]) -> Support:
    """Return locations in the sorted, hashable form that the searches use."""
    return tuple(sorted(int(location) for location in locations))


def _without(support: Support, index: int) -> Support:
    return support[:index] + support[index + 1 :]


class Subsets:
    """The misfit of any support to some data. Answers are cached, since searches repeat.

    The misfit is the residual sum of squares plus the weak prior of :meth:`Dictionary.ridge`.

    Parameters
    ----------
    dictionary : Dictionary
        The candidate locations.
    data : ndarray, shape (rank, n_columns)
        Whitened data.
    """

    def __init__(self, dictionary: Dictionary, data: FloatArray) -> None:
        self.dictionary = dictionary
        self.data = data
        self.energy = float(np.sum(data**2))
        #: The dimensions that a block takes up. A zone's weaker patterns are held by the prior.
        self.n_free = min(dictionary.n_orient, 3)
        spare = max((dictionary.rank - 1) // self.n_free, 1)
        self.max_size = min(spare, MAX_SOURCES, dictionary.n_locations)
        self._power = self.energy / data.shape[1]
        atoms = dictionary.atoms
        ridge = dictionary.block_ridge(self._power).transpose(1, 2, 0)
        self._own_gram = np.einsum("ran,rbn->abn", atoms, atoms) + ridge
        self._best: dict[Support, tuple[int, float]] = {}
        self._misfit: dict[Support, float] = {(): self.energy}

    def _normal_equations(self, support: Support) -> tuple[FloatArray, FloatArray]:
        locations = np.array(support, int)
        columns = self.dictionary.columns(locations)
        return columns, columns.T @ columns + self.dictionary.ridge(locations, self._power)

    def misfit(self, support: Support) -> float:
        """Return what the best fit on a support leaves unexplained."""
        if support not in self._misfit:
            columns, gram = self._normal_equations(support)
            products = columns.T @ self.data
            explained = np.vdot(products, np.linalg.solve(gram, products))
            self._misfit[support] = self.energy - float(explained)
        return self._misfit[support]

    def sizes(self, support: Support) -> FloatArray:
        """Return the norm of each source's field in the best fit on a support."""
        columns, gram = self._normal_equations(support)
        coefs = np.linalg.solve(gram, columns.T @ self.data)
        coefs = coefs.reshape(len(support), self.dictionary.n_orient, coefs.shape[1])
        return block_norms(self.dictionary.atoms[:, :, list(support)].transpose(2, 0, 1) @ coefs)

    def cost(self, support: Support, price: float) -> float:
        """Return the misfit plus a price per source."""
        return self.misfit(support) + price * len(support)

    def gains(self, support: Support) -> FloatArray:
        """Return the fall in misfit from adding each location to a support."""
        columns, gram = self._normal_equations(support)
        basis = np.linalg.solve(np.linalg.cholesky(gram), columns.T).T
        residual = self.data - basis @ (basis.T @ self.data)
        products = correlate(self.dictionary.atoms, np.hstack([basis, residual]))
        shared, correlation = products[: len(gram)], products[len(gram) :]
        gram = self._own_gram - np.einsum("man,mbn->abn", shared, shared)
        gains = _quadratic_forms(gram, correlation)
        gains[list(support)] = -np.inf
        return gains

    def best_addition(self, support: Support) -> tuple[int, float]:
        """Return the location that lowers the misfit most, and by how much."""
        if support not in self._best:
            gains = self.gains(support)
            self._best[support] = int(gains.argmax()), float(gains.max())
        return self._best[support]

    def eliminate(self, support: Support, price: float) -> Support:
        """Drop the least useful source for as long as it lowers the misfit by under a price."""
        columns, gram = self._normal_equations(support)
        left = list(support)
        for index, loss in backward_elimination(gram, columns.T @ self.data, len(support)):
            if loss >= price and len(left) <= self.max_size:
                break
            left.remove(support[index])
        return tuple(left)

    def ranked(self, support: Support, shrinkage: FloatArray | None = None) -> list[int]:
        """Rank a support: the best source is dropped last, even if a neighbour shares its work."""
        columns, gram = self._normal_equations(support)
        if shrinkage is not None:
            gram += np.diag(np.repeat(shrinkage, self.dictionary.n_orient))
        dropped = backward_elimination(gram, columns.T @ self.data, len(support))
        return [support[index] for index, _ in dropped][::-1]

    def sweep(self, support: Support) -> Support:
        """Move each source once to its best place, given the others."""
        for source in support:
            others = _without(support, support.index(source))
            moved = as_support([*others, self.best_addition(others)[0]])
            if self.misfit(moved) < self.misfit(support):
                support = moved
        return support

    def swap(self, support: Support) -> Support:
        """Sweep until no source moves."""
        while (moved := self.sweep(support)) != support:
            support = moved
        return support

    def grow(self, support: Support) -> Support:
        """Add the best location, then let all sources move."""
        return self.swap(as_support([*support, self.best_addition(support)[0]]))


def backward_elimination(
    gram: FloatArray, products: FloatArray, size: int
) -> Iterator[tuple[int, float]]:
    """Remove the blocks of some normal equations, least useful first; yield each with its loss."""
    left = list(range(size))
    while size := len(left):
        width, inverse = len(gram) // size, np.linalg.inv(gram)
        coefs = (inverse @ products).reshape(size, width, -1)
        own = inverse.reshape(size, width, size, width)[np.arange(size), :, np.arange(size)]
        losses = np.einsum("ijk,ijk->i", coefs, np.linalg.solve(own, coefs))
        weakest = int(losses.argmin())
        yield left.pop(weakest), float(losses[weakest])
        keep = np.repeat(np.arange(size) != weakest, width)
        gram, products = gram[keep][:, keep], products[keep]


def _quadratic_forms(gram: FloatArray, vectors: FloatArray) -> FloatArray:
    """Return ``trace(v.T @ inv(S) @ v)`` for every location, by Gaussian elimination.

    ``gram`` has shape (d, d, n) and ``vectors`` (n_columns, d, n). A batched LAPACK call is ten
    times slower on such small matrices.
    """
    total = np.zeros(gram.shape[-1])
    while len(gram):
        pivot = np.where(gram[0, 0] > 1e-13, gram[0, 0], np.inf)
        first = vectors[:, 0]
        total += np.einsum("kn,kn->n", first, first) / pivot
        ratio = gram[0, 1:] / pivot
        vectors = vectors[:, 1:] - ratio * first[:, None]
        gram = gram[1:, 1:] - ratio[:, None] * gram[0, 1:]
    return total
