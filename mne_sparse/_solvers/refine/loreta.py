"""LORETA (Pascual-Marqui et al. 1994): the smoothest depth-weighted current."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from ..kernels.dictionary import block_norms
from ..types import FloatArray, IntArray, Problem, Solution, Source
from .components import signal_components
from .task import Task, multiple_of

#: Added to the Laplacian's diagonal: on a closed mesh it is singular.
SHIFT = 0.05
#: Neighbours of a location that is on no mesh.
N_NEIGHBOURS = 6
#: Local maxima are reported as sources down to this share of the highest, up to this many.
PEAK_SHARE, MAX_PEAKS = 0.5, 10


def solve(problem: Problem, *, alpha: float | str, depth: float | None) -> Solution:
    """Solve a problem; :func:`mne_sparse.loreta` describes the options."""
    kernel = Kernel.from_problem(problem, depth)
    data = signal_components(problem)
    if alpha == "lcurve":
        penalty = kernel.corner(data)
    else:
        penalty = kernel.likeliest(data) * multiple_of(alpha)
    operator = kernel.inverse(penalty) @ problem.whitener
    moments = (operator @ problem.sensor_data).reshape(len(problem.positions), problem.n_orient, -1)
    peaks = _peaks(block_norms(moments), adjacency(problem))
    return Solution(
        active=np.arange(len(moments)),
        moments=moments,
        sources=tuple(Source(int(peak), np.array([peak])) for peak in peaks),
        operator=operator,
        settings={"penalty": penalty},
    )


def weights(task: Task) -> FloatArray:
    """Return the size of each location's field in the LORETA estimate, over the largest."""
    kernel, dictionary = Kernel.from_problem(task.problem, 1.0), task.dictionary
    moments = kernel.inverse(kernel.likeliest(task.data)) @ task.data
    moments = moments.reshape(dictionary.n_locations, dictionary.n_orient, -1)
    sizes = block_norms(np.linalg.solve(dictionary.to_moments, moments)) + np.finfo(float).tiny
    return np.maximum(sizes / sizes.max(), 1e-12)


def adjacency(problem: Problem) -> sparse.csr_array:
    """Link neighbours: along the cortical mesh where it is known, elsewhere by distance."""
    return problem.memo("adjacency", lambda: _adjacency(problem))


def _adjacency(problem: Problem) -> sparse.csr_array:
    size, cortex = len(problem.positions), problem.cortex()
    edges = np.zeros((0, 2), int) if cortex is None else cortex.edges
    free = np.setdiff1d(np.arange(size), edges)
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
        """Return the penalty of highest marginal likelihood, for noise of at least unit level."""
        penalties, power = self._grid(data)
        variances = 1 + self.values / penalties
        variances *= np.maximum(np.mean(power / variances, axis=1, keepdims=True), 1)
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
    factor, rank = splu(laplacian(adjacency(problem))), gain.shape[2]
    half = factor.solve((scale * gain).reshape(len(gain), -1), "T")
    lead = (scale * factor.solve(half).reshape(gain.shape)).reshape(-1, rank)
    values, vectors = np.linalg.eigh(gain.reshape(-1, rank).T @ lead)
    return Kernel(lead @ vectors / values.mean(), np.maximum(values / values.mean(), 0), vectors)


def _peaks(sizes: FloatArray, links: sparse.csr_array) -> IntArray:
    """Return the highest local maxima, highest first."""
    around = (links * sizes).max(axis=1).toarray().ravel()
    peaks = np.flatnonzero((sizes > around) & (sizes >= PEAK_SHARE * sizes.max()))
    return peaks[np.argsort(-sizes[peaks])][:MAX_PEAKS]
