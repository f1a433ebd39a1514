"""LORETA's inverse: a baseline, and the start of FOCUSS, LPISS and smoothed L0."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.spatial import KDTree

from ..types import FloatArray, Problem
from .compressed import FIELD_ERROR
from .dictionary import Dictionary, block_norms

#: Added to the Laplacian's diagonal: on a closed mesh it is singular.
SHIFT = 0.05
#: Neighbours of a location that is on no mesh.
N_NEIGHBOURS = 6
#: The fewest rows in a block of :func:`factorise`, and the most for which dense products pay.
_LEAST_BLOCK, _MOST_DENSE = 16, 128


def printed_loreta(
    problem: Problem, data: FloatArray, depth: float | None = 1.0, rcond: float = 1e-15
) -> FloatArray:
    r"""Return LORETA as Xu et al. print it, 2007 in equations (3) and (4), 2009 in (4) and (5).

    .. math:: X = W^{-1} A^T (A W^{-1} A^T)^+ Y, \qquad W = B \operatorname{diag}(\|a_i\|)

    The Laplacian :math:`B` is not squared, and the pseudo-inverse drops only singular values below
    ``rcond`` times the largest. ``data`` is whitened, of shape (rank, n_columns), and the result
    has shape (n_locations, n_orient, n_columns).
    """

    def build() -> tuple[FloatArray, FloatArray]:
        gain, links = np.asarray(problem.gain, float), adjacency(problem)
        norms = block_norms(gain.T[:, None])[:, None]
        inverse = np.maximum(norms / norms.max(), 1e-3) ** -(depth or 0.0)
        loose = 1.0 if problem.orient_scale is None else problem.orient_scale.reshape(-1, 1)
        degrees = np.maximum(links.sum(axis=1), 1)[:, None]  # They make the Laplacian symmetric.
        lead = np.multiply(gain.T, loose * degrees.repeat(problem.n_orient, 0), order="C")
        factorise(laplacian(links) * degrees)(lead.reshape(len(degrees), -1), overwrite=True)
        lead *= inverse * loose
        return lead, np.linalg.pinv(gain @ lead, rcond)

    lead, inverse = problem.memo(f"printed loreta {depth} {rcond}", build)
    return (lead @ (inverse @ data)).reshape(len(problem.positions), problem.n_orient, -1)


def loreta_weights(problem: Problem, dictionary: Dictionary, data: FloatArray) -> FloatArray:
    """Return each location's field in the regularised LORETA estimate, over the largest."""
    kernel = Kernel.from_problem(problem, 1.0)
    moments = kernel.inverse(kernel.likeliest(data)) @ data
    moments = moments.reshape(len(problem.positions), problem.n_orient, -1)
    sizes = block_norms(np.linalg.solve(dictionary.to_moments, moments)) + np.finfo(float).tiny
    return np.maximum(sizes / sizes.max(), 1e-12)


def adjacency(problem: Problem) -> sparse.csr_array:
    """Link neighbours: along the cortical mesh where it is known, elsewhere by distance."""
    return problem.memo("adjacency", lambda: _adjacency(problem))


def _adjacency(problem: Problem) -> sparse.csr_array:
    size, cortex = len(problem.positions), problem.cortex()
    edges = np.zeros((0, 2), int) if cortex is None else cortex.edges
    free = np.flatnonzero(np.bincount(edges.ravel(), minlength=size) == 0)
    if len(free) > 1:
        points = problem.positions[free]
        tree = KDTree(points)
        reach = tree.query(points, [min(N_NEIGHBOURS + 1, len(free))])[0][:, 0]
        # A radius, not a count, so that ties on a grid are all taken.
        near = tree.query_ball_point(points, 1.001 * reach)
        pairs = [np.repeat(np.arange(len(free)), [len(n) for n in near]), np.concatenate(near)]
        edges = np.vstack([edges, free[np.column_stack(pairs)]])
    edges = edges[edges[:, 0] != edges[:, 1]]
    links = sparse.csr_array((np.ones(len(edges)), edges.T), shape=(size, size))
    return (links + links.T).astype(bool).astype(float)


def laplacian(links: sparse.csr_array) -> sparse.csc_array:
    """Return the operator that takes the mean of its neighbours from each location."""
    mean = sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1)) @ links
    return sparse.csc_array((1 + SHIFT) * sparse.eye_array(links.shape[0]) - mean)


@dataclass(frozen=True)
class Kernel:
    """The estimate for any penalty, from one eigendecomposition.

    With prior covariance R, ``A R A.T = U diag(values) U.T`` and ``lead = R A.T U``. R is scaled
    so that the mean of ``values`` is 1.
    """

    lead: FloatArray
    values: FloatArray
    vectors: FloatArray

    @classmethod
    def from_problem(cls, problem: Problem, depth: float | None) -> "Kernel":
        """Build the kernel, once for all the samples of a call."""
        return problem.memo(f"loreta {depth}", lambda: _kernel(problem, depth or 0.0))

    def inverse(self, penalty: float) -> FloatArray:
        """Return the map from whitened data to moments."""
        return self.lead @ (self.vectors / (self.values + penalty)).T

    def _grid(self, data: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return penalties to try, and the data's mean power along each eigenvector."""
        penalties = np.geomspace(1e-12, 1e3, 601)[:, None]
        return penalties, np.mean((self.vectors.T @ data) ** 2, axis=1)

    def likeliest(self, data: FloatArray) -> float:
        """Return the penalty of highest marginal likelihood.

        The noise has at least unit level, and beyond that only what the head model's error can add.
        """
        penalties, power = self._grid(data)
        variances = 1 + self.values / penalties
        most = 1 + FIELD_ERROR**2 * power.mean()
        variances *= np.clip(np.mean(power / variances, axis=1, keepdims=True), 1, most)
        return penalties[np.sum(np.log(variances) + power / variances, axis=1).argmin()].item()

    def corner(self, data: FloatArray) -> float:
        """Return the penalty at which the L-curve, log misfit against log roughness, bends most."""
        penalties, power = self._grid(data)
        shares = (power + 1e-300) / (self.values + penalties) ** 2
        x, y = np.log(np.sum(shares * penalties**2, axis=1)), np.log(shares @ self.values)
        dx, dy = np.gradient(x), np.gradient(y)
        curvature = (dx * np.gradient(dy) - dy * np.gradient(dx)) / np.hypot(dx, dy) ** 3
        # Beyond the spectrum the curve is a point or a line, and its curvature rounding error.
        inside = (penalties[:, 0] >= self.values[0]) & (penalties[:, 0] <= self.values[-1])
        return penalties[np.where(inside, curvature, -np.inf).argmax()].item()


def _kernel(problem: Problem, depth: float) -> Kernel:
    gain = np.asarray(problem.gain, float).T.reshape(len(problem.positions), problem.n_orient, -1)
    norms = block_norms(gain)
    scale = np.maximum(norms / norms.max(), 1e-3)[:, None, None] ** -depth
    if problem.orient_scale is not None:
        scale = scale * problem.orient_scale[:, :, None]
    links, rank = adjacency(problem), gain.shape[2]
    degrees = np.maximum(links.sum(axis=1), 1)[:, None]  # They make the Laplacian symmetric.
    solve = factorise(laplacian(links) * degrees)
    half = degrees**2 * solve((scale * gain).reshape(len(gain), -1))
    lead = (scale * solve(half).reshape(gain.shape)).reshape(-1, rank)
    values, vectors = np.linalg.eigh(gain.reshape(-1, rank).T @ lead)
    return Kernel(lead @ vectors / values.mean(), np.maximum(values / values.mean(), 0), vectors)


def factorise(matrix: sparse.sparray) -> Callable[..., FloatArray]:
    """Return a function that solves the system for each column of an array, or in its place.

    The rows are sorted into rings that touch only the next and the last, so that the matrix is
    block tridiagonal and all columns are solved by dense products. A sparse LU passes over its
    factors once for each column, which is several times slower once they outgrow the cache.
    """
    matrix = sparse.csr_array(matrix)
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)[::-1]
    matrix = matrix[order][:, order]
    reach = np.maximum.accumulate(np.maximum.reduceat(matrix.indices, matrix.indptr[:-1])) + 1
    rows = np.repeat(np.arange(len(order)), np.diff(matrix.indptr))
    rings, last, inverse = [], slice(0, 0), np.zeros((0, 0))
    while (start := last.stop) < len(order):
        stop = min(max(reach[max(start - 1, 0)], start + _LEAST_BLOCK), len(order))
        entries = slice(matrix.indptr[start], matrix.indptr[stop])
        band = np.zeros((stop - start, reach[stop - 1] - last.start))
        band[rows[entries] - start, matrix.indices[entries] - last.start] = matrix.data[entries]
        link, own = band[:, : len(inverse)], band[:, len(inverse) : stop - last.start]
        link = sparse.csr_array(link) if len(link) > _MOST_DENSE else link
        ratio = link @ inverse
        root = dtrtri(dpotrf(own - link @ ratio.T, lower=True)[0], lower=True)[0]
        inverse = root.T @ root
        rings.append((order[start:stop], ratio, inverse))
        last = slice(start, stop)

    def solve(columns: FloatArray, overwrite: bool = False) -> FloatArray:
        x = columns if overwrite else np.array(columns, float, order="C")
        parts = [x[:0]]
        for ring, ratio, _ in rings:
            parts.append(x[ring] - ratio @ parts[-1])
        beyond: FloatArray | float = 0.0
        for ring, ratio, inverse in rings[::-1]:
            x[ring] = own = inverse @ parts.pop() - beyond
            beyond = ratio.T @ own
        return x

    return solve
