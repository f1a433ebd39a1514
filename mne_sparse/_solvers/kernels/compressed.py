"""A window reduced to a few columns of unit noise, and least squares on subsets of locations."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import chdtri

from ..types import FloatArray, IntArray, Problem
from .background import segments, to_cosines
from .dictionary import Dictionary, block_norms, channel_fields, chi2_threshold, correlate

Support = tuple[int, ...]

#: More sources than this are not sparse, and are not searched for.
MAX_SOURCES = 16

#: A component is signal if its power is this many times the largest that noise usually gives.
MARGIN = 1.1
#: Sources in the pilot fit from which the noise level is read.
MAX_PILOT_SOURCES = 10
#: The median fall in misfit is an unsteady measure of the noise, so it is divided by this.
MEDIAN_MARGIN = 2.0
#: Noise more than 80 dB below the data is lost in the rounding of a lead field, or of its square.
LEAST_NOISE = 1e-8
#: A head model's fields are wrong by up to this share of their norm.
FIELD_ERROR = 0.3

LOUD_CHANNEL = (
    "One channel explains more of the data than any source does, and this method turns a bad "
    "channel into false sources. Mark it in info['bads'], or use robust_l0 or lapps."
)


def as_support(locations: IntArray | list[int]) -> Support:
    """Return locations in the sorted, hashable form that the searches use."""
    return tuple(sorted(int(location) for location in locations))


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
        self._own_gram = dictionary.gram + dictionary.block_ridge(self._power).transpose(1, 2, 0)
        self._best: dict[Support, tuple[int, float]] = {}
        self._misfit: dict[Support, float] = {(): self.energy}

    @cached_property
    def _products(self) -> FloatArray:
        return correlate(self.dictionary.atoms, self.data)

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
        to_basis = np.linalg.inv(np.linalg.cholesky(gram))
        overlaps = np.vstack([self._products[:0], *map(self.dictionary.overlaps, support)])
        shared = correlate(overlaps, to_basis.T)
        correlation = self._products - correlate(shared, to_basis @ (columns.T @ self.data))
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
            others = tuple(other for other in support if other != source)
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


@dataclass(frozen=True)
class CompressedProblem:
    """A problem in the form that the refined methods and the sparse baselines solve.

    Attributes
    ----------
    problem : Problem
        The original.
    dictionary : Dictionary
        Its normalised gain.
    data : ndarray, shape (rank, n_components)
        The :func:`signal_components`, divided by the root of ``noise``.
    noise : float
        The variance of the given noise, 1, plus that of the head model's error, from
        :func:`pilot_noise`.
    price : float
        :math:`\\tau^2`, the fall in misfit that a source must bring.
    """

    problem: Problem
    dictionary: Dictionary
    data: FloatArray
    noise: float
    price: float

    @classmethod
    def prepare(cls, problem: Problem, dictionary: Dictionary) -> "CompressedProblem":
        """Compress and scale a problem, whose candidates are the blocks of a dictionary."""
        data = signal_components(problem)
        price = chi2_threshold(dictionary.n_orient * data.shape[1], dictionary.n_locations)
        noise = max(pilot_noise(Subsets(dictionary, data), price), noise_floor(data))
        return cls(problem, dictionary, data / np.sqrt(noise), noise, price)

    @property
    def settings(self) -> dict[str, Any]:
        """What was chosen, for the user."""
        return {"n_components": self.data.shape[1], "noise_scale": self.noise}

    @cached_property
    def subsets(self) -> Subsets:
        """Least squares on any support."""
        return Subsets(self.dictionary, self.data)


def temporal_modes(problem: Problem, data: FloatArray) -> FloatArray:
    """Turn whitened data (rank, n_times) into independent columns of unit noise, (rank, K).

    The cosine transform nearly diagonalises any stationary noise. Each cosine is scaled to unit
    noise and those outside the data's band are dropped, so resampling changes nothing.
    """
    noise = problem.spectrum
    return (to_cosines(data, segments(problem)) / np.sqrt(noise.variance))[:, noise.in_band]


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
    modes, rank = temporal_modes(problem, data), len(data)
    if not modes.size:
        modes = np.zeros((rank, 1))
    fields, values, _ = np.linalg.svd(modes, full_matrices=False)
    # The largest squared singular value to expect of unit noise.
    edge = float(np.sqrt(rank) + np.sqrt(modes.shape[1])) ** 2
    count = min(int(np.sum(values**2 > MARGIN * edge)), rank // 4)
    spare, values = modes.shape[1] - 1, values[: max(count, 1)]
    excess = np.maximum(values**2, edge) - rank - spare
    signal = (excess + np.sqrt(excess**2 - 4 * rank * spare)) / 2
    return fields[:, : len(values)] * values / (1 + spare / signal)


def noise_floor(data: FloatArray) -> float:
    """Return the least noise variance to assume for whitened data."""
    return max(LEAST_NOISE * float(np.mean(data**2)), 1.0)


def channel_warning(problem: Problem, data: FloatArray) -> tuple[str, ...]:
    """Return a warning if a single channel stands out from the noise and from every source."""
    by_channel = np.sum((channel_fields(problem.whitener).T @ data) ** 2, axis=1)
    if by_channel.max() < 2 * chi2_threshold(data.shape[1], len(by_channel)):
        return ()
    by_source = block_norms(correlate(Dictionary.from_problem(problem).atoms, data).T) ** 2
    return (LOUD_CHANNEL,) if by_channel.max() > by_source.max() else ()


def noise_level(subsets: Subsets, support: Support) -> float:
    """Return the variance of what a support leaves unexplained, but at least 1.

    A residual that resembles sources counts for more: it is measured also by the fall in misfit
    that the median location would bring.
    """
    (rank, n_columns), width = subsets.data.shape, subsets.dictionary.n_orient
    mean = subsets.misfit(support) / (max(rank - subsets.n_free * len(support), 1) * n_columns)
    typical = np.median(subsets.gains(support)) / chdtri(width * n_columns, 0.5)
    return float(max(mean, typical / MEDIAN_MARGIN, 1.0))


def pilot_noise(subsets: Subsets, price: float) -> float:
    """Add sources greedily; return the noise level after the last one that stands out from it.

    Only :data:`FIELD_ERROR` of their fields can be the head model's error. Any more misfit is
    activity that they have missed, and counted as noise it would silence the method.
    """
    limit = min(len(subsets.data) // (2 * subsets.n_free), subsets.max_size, MAX_PILOT_SOURCES)
    path: list[Support] = [()]
    while len(path) <= limit:
        grown = subsets.grow(path[-1])
        if subsets.misfit(path[-1]) - subsets.misfit(grown) < price:
            break
        path.append(grown)
    most = 1 + FIELD_ERROR**2 * (subsets.energy - subsets.misfit(path[-1])) / subsets.data.size
    for smaller, support in reversed(list(pairwise(path))):
        level = min(noise_level(subsets, support), most)
        if subsets.misfit(smaller) - subsets.misfit(support) > price * level:
            return level
    return 1.0
