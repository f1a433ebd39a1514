"""What the search needs to know of the source space alone."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..types import BoolArray, Cortex, FloatArray, IntArray, Problem
from .priors import Priors


class Layout:
    """The locations' prior, cells, mirror images and distances along the cortex."""

    def __init__(self, problem: Problem, priors: Priors) -> None:
        self.positions, self._priors, self._cortex = problem.positions, priors, problem.cortex
        self._by_axis = np.ascontiguousarray(self.positions.T)
        self._midline = problem.midline
        n_locations, n_orient = len(self.positions), problem.n_orient
        self.axes = problem.axes
        if self.axes is None:
            self.axes = np.broadcast_to(np.eye(3)[-n_orient:], (n_locations, n_orient, 3))
        self.log_prior = np.zeros(n_locations)
        if problem.is_medial is not None:
            self.log_prior -= priors.medial_price * problem.is_medial
        self.log_prior -= np.logaddexp.reduce(self.log_prior)
        self._discs: dict[int, tuple[FloatArray, IntArray, IntArray]] = {}

    @classmethod
    def of(cls, problem: Problem, priors: Priors) -> "Layout":
        """Return the layout that all fits on this head share."""
        key = (cls, priors.cell, priors.medial_price, priors.radii)
        return problem.geometry.get(key) or problem.geometry.setdefault(key, cls(problem, priors))

    def distances(self, location: int) -> FloatArray:
        """Return the distance from a location to every other."""
        offsets = self._by_axis - self._by_axis[:, [location]]
        return np.sqrt(np.einsum("in,in->n", offsets, offsets))

    def _thinned(self, size: float, kind: IntArray | int, n: int) -> tuple[IntArray, FloatArray]:
        """Return the most central location of each cube and kind, and its cell's log prior."""
        scaled = (self.positions[:n] - self.positions.mean(0)) / size + 0.123
        corner = np.floor(scaled)
        key = (corner @ [1, 2**10, 2**20]).astype(np.int64) * 8 + kind
        order = np.argsort(np.sum((scaled - corner - 0.5) ** 2, axis=1).round(6), kind="stable")
        _, first, cell = np.unique(key[order], return_index=True, return_inverse=True)
        return order[first], np.log(np.bincount(cell, np.exp(self.log_prior[order])))

    @cached_property
    def coarse(self) -> tuple[IntArray, FloatArray]:
        """Locations that stand for the whole brain in a first look, and their log prior."""
        return self._thinned(1.4 * self._priors.cell, 0, len(self.positions))

    @cached_property
    def cortex(self) -> Cortex | None:
        """The cortical sheet, if there is one with a mesh."""
        cortex = self._cortex()
        return cortex if cortex is not None and len(cortex.edges) else None

    @cached_property
    def centres(self) -> tuple[IntArray, FloatArray]:
        """Where discs may be centred, and the log prior. Opposite banks of a sulcus both count."""
        assert self.cortex is not None and self.axes is not None
        n = len(self.cortex.normals)
        normals = np.einsum("no,noi->ni", self.cortex.normals, self.axes[:n])
        return self._thinned(self._priors.cell, (normals @ [0.6, 0.6, 0.53] > 0).astype(int), n)

    @cached_property
    def reflection(self) -> FloatArray:
        """The matrix that mirrors a direction."""
        across = self._plane[:3]
        return np.eye(3) - 2 * np.outer(across, across)

    @cached_property
    def _plane(self) -> FloatArray:
        return np.r_[1.0, 0, 0, 0] if self._midline is None else self._midline

    @cached_property
    def side(self) -> FloatArray:
        """Each location's distance to the right of the midline."""
        return self.positions @ self._plane[:3] - self._plane[3]

    @cached_property
    def mirror(self) -> IntArray:
        """The image of each location on the left; -1 if it has none, or is near the midline."""
        left, right = (np.flatnonzero(s * self.side > 1.5 * self._priors.cell) for s in (-1, 1))
        mirror = np.full(len(self.positions), -1)
        if len(left) and len(right):
            images = self.positions[left] - 2 * self.side[left, None] * self._plane[:3]
            gap, nearest = KDTree(self.positions[right], balanced_tree=False).query(images)
            near: BoolArray = gap < 1.5 * self._priors.cell
            mirror[left[near]] = right[nearest[near]]
        return mirror

    @cached_property
    def _mesh(self) -> tuple[sparse.csr_array, float]:
        assert self.cortex is not None
        a, b = self.cortex.edges.T.astype(np.int32)
        lengths = np.linalg.norm(self.positions[a] - self.positions[b], axis=1) + 1e-9
        both = np.r_[lengths, lengths], (np.r_[a, b], np.r_[b, a])
        shape = (len(self.cortex.normals),) * 2
        return sparse.csr_array(both, shape=shape), float(np.median(lengths))

    def discs(self, centres: IntArray) -> sparse.csr_array:
        """Return each location's share in each disc, shape (n_centres * n_radii, n_cortical)."""
        graph, spacing = self._mesh
        radii = np.array(self._priors.radii)
        if new := [centre for centre in set(centres.tolist()) if centre not in self._discs]:
            distances = sparse.csgraph.dijkstra(graph, indices=new, limit=radii[-1] + spacing / 2)
            edges = (radii / spacing + 0.5)[:, None]
            for centre, distance in zip(new, distances, strict=True):
                around = (distance < np.inf).nonzero()[0].astype(np.int32)
                shares = np.minimum(edges - distance[around] / spacing, 1, dtype=np.float32)
                inside = shares > 0
                self._discs[centre] = shares[inside], around[inside.nonzero()[1]], inside.sum(1)
        own = zip(*(self._discs[centre] for centre in centres.tolist()), strict=True)
        shares, members, counts = map(np.concatenate, own)
        starts = np.r_[0, np.cumsum(counts)].astype(np.int32)
        return sparse.csr_array((shares, members, starts), shape=(len(counts), graph.shape[0]))
