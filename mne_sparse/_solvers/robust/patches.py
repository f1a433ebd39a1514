"""Sources that are discs of cortex, active along its normals.

A disc's field differs from a dipole's because the cortex folds, so this takes the subject's own
normals. In a volume there is nothing to find: the lead field is harmonic, and a uniform ball has
exactly the field of the dipole at its centre.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..types import Cortex, FloatArray, IntArray
from .head import Pool
from .model import Atom, Dipole, Model, dipoles, log_mean, surplus
from .scan import Context, Scan

# Geodesic radii in metres, equally likely.
_RADII = np.array([0.007, 0.010, 0.013, 0.017, 0.021, 0.025, 0.030, 0.036])
_COARSE_RADII = _RADII[[2, 4, 6]]
# Folding puts a disc's equivalent dipole up to this far from its centre.
_REACH = 0.025
_N_COARSE, _N_BEST, _N_FINE = 50, 3, 40
# Dipoles that stand in for one disc are this close, and share this much of their waveform.
_PART_DISTANCE, _PART_SHARE = 0.06, 0.5
# Nats by which a disc must beat the points, or a point the discs wider than _SMALL, to be told.
_MARGIN = 3.0
_SMALL = 0.015
# A disc needs fewer nats where no other source leaves a misfit that it could imitate.
_LONE_MARGIN = 1.0
# Below this power no size can be told: a disc and its dipole differ by a few per cent of it.
_LEAST_POWER = 100.0


@dataclass(frozen=True)
class Patch:
    """A disc, and the posterior of its centre."""

    members: IntArray
    moments: FloatArray  # (n_members, n_orient), up to a factor
    radius: float
    centres: IntArray
    evidence: FloatArray  # Of each of ``centres``, over all radii.


def _graph(positions: FloatArray, edges: IntArray) -> tuple[sparse.csr_array, float]:
    """Return the lengths of the edges, both ways, and their median."""
    a, b = edges.T
    offsets = positions[a] - positions[b]
    lengths = np.sqrt(np.einsum("ni,ni->n", offsets, offsets))
    both = np.r_[lengths, lengths], (np.r_[a, b], np.r_[b, a])
    return sparse.csr_array(both, shape=(len(positions),) * 2), float(np.median(lengths))


class Discs:
    """The discs whose equivalent dipole could lie at a point."""

    def __init__(self, model: Model, cortex: Cortex, point: FloatArray) -> None:
        self._model, problem = model, model.head.problem
        positions = problem.positions[: len(cortex.weight)]
        graph, self._spacing = problem.memo("cortex graph", lambda: _graph(positions, cortex.edges))
        distance = np.linalg.norm(positions - point, axis=1)
        reach = distance.min() + _REACH
        # Folding makes a disc reach less far through space than along the cortex.
        self._locations = np.flatnonzero(distance < reach + 0.75 * _RADII[-1])
        self._graph = graph[self._locations][:, self._locations]
        self._coarse = _spread(
            positions[self._locations], np.flatnonzero(distance[self._locations] < reach), _N_COARSE
        )
        self._flux = flux = cortex.flux[self._locations]
        if problem.orient_scale is not None:
            flux = flux / problem.orient_scale[self._locations]
        self._gain = model.head.gain.take(self._locations, axis=2)
        self._fields = np.einsum("rdn,dn->rn", self._gain, np.ascontiguousarray(flux.T, np.float32))

    def _shares(self, centres: IntArray, radii: FloatArray) -> FloatArray:
        """Return how much of each location is in each disc, shape (n_radii, n_centres, n)."""
        limit = radii[-1] + self._spacing / 2
        distance = sparse.csgraph.dijkstra(self._graph, indices=centres, limit=limit)
        edges = (radii / self._spacing + 0.5).astype(np.float32)
        shares = edges[:, None, None] - (distance / self._spacing).astype(np.float32)
        return np.clip(shares, 0, 1, out=shares)

    def _pool(self, centres: IntArray, radii: FloatArray) -> Pool:
        shares = self._shares(centres, radii).reshape(-1, len(self._locations))
        fields = (self._fields @ shares.T).astype(float)
        # A disc's prior amplitude is that of a dipole of the same strength at its centre.
        strength = np.sqrt(np.sum(self._gain[:, :, centres] ** 2, axis=(0, 1)))
        fields *= np.tile(strength, len(radii)) / (np.linalg.norm(fields, axis=0) + 1e-30)
        return Pool(np.tile(self._locations[centres], len(radii)), fields[:, None])

    def scan(self, context: Context) -> tuple[Pool, Scan]:
        """Scan a few sizes on a coarse set of centres, then every size around the best."""
        pool = self._pool(self._coarse, _COARSE_RADII)
        evidence = self._model.scan(pool, context).evidence.reshape(len(_COARSE_RADII), -1)
        best = self._coarse[np.argsort(-evidence.max(0))[:_N_BEST]]
        distance = sparse.csgraph.dijkstra(self._graph, indices=best, limit=_REACH, min_only=True)
        fine = np.argsort(distance, kind="stable")[:_N_FINE]
        pool = self._pool(np.sort(fine[np.isfinite(distance[fine])]), _RADII)
        return pool, self._model.scan(pool, context)

    def best(self, pool: Pool, scan: Scan) -> Patch:
        """Return the best disc of a scan."""
        evidence = scan.evidence.reshape(len(_RADII), -1)
        size, centre = np.unravel_index(evidence.argmax(), evidence.shape)
        centres = pool.locations[: evidence.shape[1]]
        share = self._shares(np.searchsorted(self._locations, centres[[centre]]), _RADII[[size]])[
            0, 0
        ]
        weight = np.exp(evidence - evidence.max())
        return Patch(
            self._locations[share > 0],
            (share[:, None] * self._flux)[share > 0],
            float(_RADII @ weight.sum(1) / weight.sum()),
            centres,
            np.logaddexp.reduce(evidence, axis=0),
        )


def _spread(positions: FloatArray, locations: IntArray, size: int) -> IntArray:
    """Pick well-spread locations: each is the farthest from those before."""
    points = positions[locations].T.copy()
    picks, squares = [0], np.full(len(locations), np.inf)
    while len(picks) < min(size, len(locations)):
        offset = points - points[:, picks[-1], None]
        np.minimum(squares, np.einsum("in,in->n", offset, offset), out=squares)
        picks.append(int(squares.argmax()))
    return locations[picks]


def grow_patches(
    model: Model, atoms: list[Atom], cortex: Cortex
) -> tuple[list[Atom], dict[Dipole, Patch | None]]:
    """Replace points by discs where the evidence prefers that.

    Returns the atoms, and for each source whose size can be told its disc, or None for a point.
    """
    positions, n_cortical = model.head.problem.positions, len(cortex.weight)
    sizes: dict[Dipole, Patch | None] = {}
    strong = [d for d in dipoles(atoms) if d.power > _LEAST_POWER and d.location < n_cortical]
    if not strong or not len(cortex.edges):
        return atoms, sizes
    for point in sorted(strong, key=surplus, reverse=True):
        if point not in atoms:
            continue
        parts = [
            d
            for d in dipoles(atoms)
            if sizes.get(d) is None
            and (d.wave @ point.wave) ** 2 > _PART_SHARE
            and np.linalg.norm(positions[d.location] - positions[point.location]) < _PART_DISTANCE
        ]
        for group in [parts, [point]] if len(parts) > 1 else [[point]]:
            others = [atom for atom in atoms if atom not in group]
            context = model.context(others, point)
            middle = np.average(positions[[d.location for d in group]], 0, [d.power for d in group])
            discs = Discs(model, cortex, middle)
            pool, scan = discs.scan(context)
            n_discs = model.head.n_locations * len(_RADII)
            disc = model.dipole(pool, scan, others, evidence=log_mean(scan.evidence, n_discs))
            if len(group) > 1:
                wins = model.score([*others, disc]) > model.score(atoms)
            else:
                as_point = log_mean(
                    model.scan(point.pool, context).evidence, model.head.n_locations
                )
                margin = _MARGIN if dipoles(others) else _LONE_MARGIN
                wins = log_mean(scan.evidence, n_discs) > as_point + margin
                wide = scan.evidence.reshape(len(_RADII), -1)[_RADII > _SMALL]
                if log_mean(wide, model.head.n_locations * len(wide)) < as_point - _MARGIN:
                    sizes[point] = None
            if wins:
                atoms, sizes[disc] = [*others, disc], discs.best(pool, scan)
                break
    return atoms, sizes
