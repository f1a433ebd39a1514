"""The candidates that the source space alone defines: dipoles, and discs of cortex."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..._utils.compiled import cached_njit
from ..types import Cortex, FloatArray, Geometry, IntArray
from .config import Config
from .sampler.places import MARGIN

# What a layout depends on.
_SETTINGS = (
    *("use_normals", "extent", "radii", "disc_spacing", "disc_share", "disc_freedom", "cell"),
    *("normal_error", "free_share", "medial_share", "template_radius", "template_freedom"),
)


@dataclass(frozen=True)
class Layout:
    """N candidates, in the order of their cells. Each turns three standard numbers into moments.

    Those numbers are the head's axes, mirrored on the left, so that a pair's are alike.

    Attributes
    ----------
    location, radius, prior, cell : ndarray, shape (N,)
        The centre, the geodesic radius (0 for a dipole), the prior probability, and the cell.
    free : ndarray, shape (N, 3, 3)
        For each standard number, the moment at the centre, in the axes of its gain columns.
    along, disc : ndarray, shapes (N, 3) and (N,)
        For each, the moment along the normals all over a disc; and which disc, or -1.
    discs : sparse array, shape (n_discs, n_cortical)
        The share of each location that is inside.
    flux : ndarray, shape (n_cortical, n_orient)
        As in :class:`Cortex`.
    mirror, strides : ndarray of int
        Each cell's mirror image or -1, and the step in a cell's index along each axis.
    spacing : float
        The usual distance between neighbouring locations.
    """

    location: IntArray
    radius: FloatArray
    prior: FloatArray
    cell: IntArray
    free: FloatArray
    along: FloatArray
    disc: IntArray
    discs: sparse.csr_array
    flux: FloatArray
    mirror: IntArray
    strides: IntArray
    spacing: float

    @classmethod
    def of(cls, head: Geometry, config: Config) -> "Layout":
        """Return the layout, which all fits on this head share."""
        key = tuple(getattr(config, name) for name in _SETTINGS)
        if key not in head.cache:
            for old in [k for k in list(head.cache) if isinstance(k, tuple)][:-3]:
                head.cache.pop(old, None)
            head.cache[key] = _build(head, config)
        return head.cache[key]


def _build(head: Geometry, config: Config) -> Layout:
    positions, axes = head.positions, head.axes
    n, n_orient = axes.shape[:2]
    gaps = KDTree(positions).query(positions[:: n // 200 + 1], min(n, 4))[0]
    spacing = float(np.median(gaps.reshape(len(gaps), -1)[:, -1])) or config.cell
    weight = (
        np.ones(n) if head.is_medial is None else np.where(head.is_medial, config.medial_share, 1)
    )
    weight = weight / weight.sum()
    cortex = head.cortex() if config.extent or config.use_normals else None
    scale = np.ones((n, n_orient)) if head.orient_scale is None else head.orient_scale
    free: Any = axes.transpose(0, 2, 1) * scale[:, None]
    # Each kind: its locations, radius, prior, free moments, and moments along the normals.
    kinds: list[tuple[IntArray, Any, Any, Any, Any]] = [
        (np.arange(n), 0.0, weight, free, np.zeros((n, 3)))
    ]
    if cortex is not None and config.use_normals and n_orient == 3 and head.orient_scale is None:
        m, weight_free = len(cortex.scatter), weight.copy()
        values, vectors = np.linalg.eigh(cortex.scatter + config.normal_error**2 * np.eye(3))
        roots = (vectors * np.sqrt(values)[:, None]) @ vectors.transpose(0, 2, 1)
        weight_free[:m] *= config.free_share
        kinds = [
            (np.arange(n), 0.0, weight_free, free, np.zeros((n, 3))),
            (np.arange(m), 0.0, (weight - weight_free)[:m], free[:m] @ roots, np.zeros((m, 3))),
        ]
    n_points, discs = sum(len(kind[0]) for kind in kinds), sparse.csr_array((0, 0))
    if cortex is not None and config.extent and len(cortex.edges):
        radii = [r for r in config.radii if config.use_normals or r > config.template_radius]
        centres, sizes, share, discs = _discs(positions, cortex, weight, radii, config)
        freedom = config.disc_freedom if config.use_normals else config.template_freedom
        flux = np.einsum("no,noi->ni", cortex.flux, axes[: len(cortex.flux)])
        net = discs @ flux.astype(np.float32)
        size = np.linalg.norm(net, axis=1)[:, None] + 1e-12
        normal = net / size
        across = np.eye(3) - normal[:, :, None] * normal[:, None]
        loose = freedom * size[:, None] * across @ free[centres] * (n_orient == 3)
        odds = config.disc_share / (1 - config.disc_share)
        kinds.append((centres, sizes, odds * share, loose, normal))
    location, prior, free, along = (np.concatenate([k[i] for k in kinds]) for i in (0, 2, 3, 4))
    extent = np.concatenate([np.full(len(kind[0]), kind[1]) for kind in kinds])
    across, offset = head.midline[:3], head.midline[3]
    is_left = positions[location] @ across < offset
    reflection = np.eye(3) - 2 * np.outer(across, across)
    free[is_left], along[is_left] = reflection @ free[is_left], along[is_left] @ reflection
    cell, mirror, strides = make_lattice(positions, head.midline, max(config.cell, spacing))
    order = np.argsort(cell[location], kind="stable")
    return Layout(
        location=location[order],
        radius=extent[order],
        prior=prior[order] / prior.sum(),
        cell=cell[location][order],
        free=np.pad(free[order], ((0, 0), (0, 0), (0, 3 - n_orient))).astype(np.float32),
        along=along[order].astype(np.float32),
        disc=np.maximum(order - n_points, -1),
        discs=discs,
        flux=np.zeros((0, n_orient)) if cortex is None else cortex.flux,
        mirror=mirror,
        strides=strides,
        spacing=spacing,
    )


def make_lattice(
    positions: FloatArray, midline: FloatArray, size: float
) -> tuple[IntArray, IntArray, IntArray]:
    """Return each location's cube in a lattice that the midline halves; the images; the strides."""
    frame = np.linalg.qr(np.column_stack([midline[:3], np.eye(3)[:, 1:]]))[0]
    frame[:, 0] = midline[:3]
    points = positions @ frame
    size = max(size, np.ptp(points, axis=0).max() / 100)
    points = (points - [midline[3], *(points[:, 1:].min(0) - 0.123 * size)]) / size
    half = int(np.abs(points[:, 0]).max()) + 1 + MARGIN
    cubes = np.floor(points).astype(np.int64) + [half, MARGIN, MARGIN]
    shape = 2 * half, *(cubes[:, 1:].max(0) + 1 + MARGIN)
    mirror = np.arange(np.prod(shape)).reshape(shape)[::-1].copy()
    mirror[half - 1 : half + 1] = -1  # Next to the midline, a pair is one source.
    strides = np.array([shape[1] * shape[2], shape[2], 1], np.int64)
    return cubes @ strides, mirror.ravel().astype(np.int64), strides


def _discs(
    positions: FloatArray, cortex: Cortex, weight: FloatArray, radii: list[float], config: Config
) -> tuple[IntArray, FloatArray, FloatArray, sparse.csr_array]:
    """Return the discs' centres, radii and prior, and each location's share in each."""
    a, b = cortex.edges.T
    lengths, n = np.linalg.norm(positions[a] - positions[b], axis=1) + 1e-9, len(cortex.flux)
    graph = sparse.csr_array((np.tile(lengths, 2), (np.r_[a, b], np.r_[b, a])), shape=(n, n))
    # Numba checks a signed index for being negative, which is slow.
    mesh = graph.indptr.astype(np.uint32), graph.indices.astype(np.uint32), graph.data
    apart = np.maximum(config.disc_spacing * np.array(radii), 0.75 * config.cell)
    centres, sizes, owners, ends, members, shares = _spread_discs(
        *mesh, np.array(radii), apart, float(np.median(lengths))
    )
    prior = np.bincount(owners.ravel(), np.tile(weight[:n], len(radii))).astype(float)
    inside = sparse.csr_array((shares, members, ends), shape=(len(centres), n))
    return centres, sizes, prior / len(radii), inside


@cached_njit(nogil=True)
def _spread_discs(
    starts: IntArray,
    neighbours: IntArray,
    lengths: FloatArray,
    radii: FloatArray,
    apart: FloatArray,
    spacing: float,
) -> tuple[IntArray, FloatArray, IntArray, IntArray, IntArray, FloatArray]:
    """For each radius, choose centres so far ``apart``, and find the shortest paths from each.

    Return the centres, their radii, each location's nearest disc of each radius, and the discs as a
    compressed sparse matrix. A mesh's edges are about equally long, so Moore's queue is faster than
    Dijkstra's heap.
    """
    n = len(starts) - 1
    owners, centres, sizes, ends = np.zeros((len(radii), n), np.int64), [0][:0], [0.0][:0], [0]
    queue, is_queued = np.empty(n + 1, np.uint32), np.zeros(n, np.bool_)
    room = n * int(np.sum(4 * (radii + spacing) ** 2 / apart**2) + 1)
    members, shares = np.empty(room, np.int32), np.empty(room, np.float32)
    for k, radius in enumerate(radii):
        reach = radius + spacing / 2
        nearest, best = np.full(n, np.inf), np.full(n, reach)
        for centre in range(n):
            if nearest[centre] < apart[k]:
                continue
            if ends[-1] + n > len(members):
                members = np.concatenate((members, members))
                shares = np.concatenate((shares, shares))
            queue[0], first, last, best[centre] = centre, 0, 1, 0.0
            members[ends[-1]], end = centre, ends[-1] + 1
            while first != last:
                at, first = queue[first], first + 1 if first < n else 0
                is_queued[at] = False
                for edge in range(starts[at], starts[at + 1]):
                    other, further = neighbours[edge], best[at] + lengths[edge]
                    if further < best[other]:
                        if best[other] == reach:
                            members[end], end = other, end + 1
                        best[other] = further
                        if not is_queued[other]:
                            queue[last], is_queued[other] = other, True
                            last = last + 1 if last < n else 0
            for i in range(ends[-1], end):
                at = members[i]
                distance, best[at] = best[at], reach
                # A location near the rim is inside by the share of its own territory that is.
                shares[i] = min((reach - distance) / spacing, 1) if distance > 0 else 1
                if distance < nearest[at]:
                    nearest[at], owners[k, at] = distance, len(centres)
            centres.append(centre)
            sizes.append(radius)
            ends.append(end)
    stops = np.array(ends).astype(np.int32)
    return np.array(centres), np.array(sizes), owners, stops, members[:end], shares[:end]
