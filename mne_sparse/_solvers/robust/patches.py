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
# Folding puts a disc's equivalent dipole up to this far from its centre.
_REACH = 0.028
_N_COARSE, _N_BEST, _N_FINE = 70, 3, 50
# Dipoles that stand in for one disc are this close, and share this much of their waveform.
_PART_DISTANCE, _PART_SHARE = 0.06, 0.5
# Nats by which a disc must beat the points, or a point the discs wider than _SMALL, to be told.
_MARGIN = 3.0
_SMALL = 0.015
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


class Sheet:
    """Makes and scans the discs around a point."""

    def __init__(self, model: Model, cortex: Cortex) -> None:
        self._model, self._cortex = model, cortex
        self._positions = model.head.problem.positions[: len(cortex.weight)]
        a, b = cortex.edges.T
        lengths = np.linalg.norm(self._positions[a] - self._positions[b], axis=1)
        self._spacing = float(np.median(lengths))
        both = np.r_[lengths, lengths], (np.r_[a, b], np.r_[b, a])
        self._graph = sparse.csr_array(both, shape=(len(self._positions),) * 2)

    def _discs(self, centres: IntArray) -> tuple[IntArray, FloatArray]:
        """Return the locations reached, and their shares (n_reached, n_radii, n_centres)."""
        limit = _RADII[-1] + self._spacing / 2
        distance = sparse.csgraph.dijkstra(self._graph, indices=centres, limit=limit)
        reached = np.flatnonzero(distance.min(0) < limit)
        steps = (distance[:, reached].T / self._spacing).astype(np.float32)
        edges = (_RADII / self._spacing + 0.5).astype(np.float32)
        shares = edges[:, None] - steps[:, None]
        return reached, np.clip(shares, 0, 1, out=shares)

    def _pool(self, centres: IntArray) -> Pool:
        head = self._model.head
        reached, shares = self._discs(centres)
        flux = self._cortex.flux[reached]
        if head.problem.orient_scale is not None:
            flux = flux / head.problem.orient_scale[reached]
        fields = np.einsum("rdn,dn->rn", head.gain.take(reached, axis=2), flux.T.astype(np.float32))
        fields = (fields @ shares.reshape(len(reached), -1)).astype(float)
        # A disc's prior amplitude is that of a dipole of the same strength at its centre.
        strength = np.sqrt(np.sum(head.gain.take(centres, axis=2) ** 2, axis=(0, 1)))
        fields *= np.tile(strength, len(_RADII)) / (np.linalg.norm(fields, axis=0) + 1e-30)
        return Pool(np.tile(centres, len(_RADII)), fields[:, None])

    def _near(self, point: FloatArray, reach: float) -> IntArray:
        return np.flatnonzero(np.sum((self._positions - point) ** 2, axis=1) < reach**2)

    def scan(self, point: FloatArray, context: Context) -> tuple[Pool, Scan] | None:
        """Scan discs on a coarse set of centres, then on those around the best."""
        near = self._near(point, _REACH)
        if not len(near):
            return None
        coarse = _spread(self._positions, near, _N_COARSE)
        pool = self._pool(coarse)
        evidence = self._model.scan(pool, context).evidence.reshape(len(_RADII), -1).max(0)
        best = coarse[np.argsort(-evidence)[:_N_BEST]]
        distance = sparse.csgraph.dijkstra(self._graph, indices=best, limit=_REACH, min_only=True)
        fine = np.argsort(distance, kind="stable")[:_N_FINE]
        pool = self._pool(np.sort(fine[np.isfinite(distance[fine])]))
        return pool, self._model.scan(pool, context)

    def patch(self, pool: Pool, scan: Scan) -> Patch:
        """Return the best disc of a scan."""
        evidence = scan.evidence.reshape(len(_RADII), -1)
        size, centre = np.unravel_index(evidence.argmax(), evidence.shape)
        reached, shares = self._discs(pool.locations[[centre]])
        share = shares[:, size, 0]
        members = reached[share > 0]
        weight = np.exp(evidence - evidence.max())
        return Patch(
            members,
            share[share > 0, None] * self._cortex.flux[members],
            float(_RADII @ weight.sum(1) / weight.sum()),
            pool.locations[: evidence.shape[1]],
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
    sheet = Sheet(model, cortex)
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
            if (found := sheet.scan(middle, context)) is None:
                continue
            pool, scan = found
            n_discs = model.head.n_locations * len(_RADII)
            disc = model.dipole(pool, scan, others, evidence=log_mean(scan.evidence, n_discs))
            if len(group) > 1:
                wins = model.score([*others, disc]) > model.score(atoms)
            else:
                as_point = log_mean(
                    model.scan(point.pool, context).evidence, model.head.n_locations
                )
                wins = log_mean(scan.evidence, n_discs) > as_point + _MARGIN
                wide = scan.evidence.reshape(len(_RADII), -1)[_RADII > _SMALL]
                if log_mean(wide, model.head.n_locations * len(wide)) < as_point - _MARGIN:
                    sizes[point] = None
            if wins:
                atoms, sizes[disc] = [*others, disc], sheet.patch(pool, scan)
                break
    return atoms, sizes
