"""The few current patterns that stand for each zone."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from ..types import FloatArray, IntArray, Problem, Solution, Source

#: Shares of a cortical zone's expected field from a uniform current along the normals, from
#: independent currents along the normals, and from independent currents in any direction.
SHARES = (0.3, 0.6, 0.1)

NO_DEEP_ZONES = (
    "The volume part of this source space has no zones, so a deep source will be put on the "
    "cortex. Give zones as a label volume that covers it, or use a method without zones."
)


def volume_warning(problem: Problem, zones: IntArray) -> tuple[str, ...]:
    """Return a warning if the locations beside the cortex of a mixed space are in no zone."""
    cortex = problem.cortex()
    deep = zones[:0] if cortex is None else zones[len(cortex.normals) :]
    return (NO_DEEP_ZONES,) if len(deep) and deep.max() < 0 else ()


@dataclass(frozen=True)
class ZoneBases:
    """The zones that hold a location and have a field.

    Attributes
    ----------
    members : list of ndarray
        The locations of each zone.
    patterns : list of ndarray, shape (n_members * n_orient, n_patterns)
        Moments of the members for a unit coefficient of each pattern.
    fields : ndarray, shape (rank, n_patterns, n_zones)
        Their whitened fields. Each zone's block has unit norm.
    """

    members: list[IntArray]
    patterns: list[FloatArray]
    fields: FloatArray

    @classmethod
    def of(cls, problem: Problem, zones: IntArray, basis: str, size: int) -> "ZoneBases":
        """Build the bases, once for all the samples of a call."""
        if basis == "cartesian" and problem.orient_scale is not None:
            raise ValueError(
                'The paper\'s basis="cartesian" has no loose form. Use loose=1, or '
                'variant="refined" with basis="svd".'
            )
        key = f"zone bases {basis} {size} {hash(zones.tobytes())}"
        return problem.memo(key, lambda: cls.build(problem, zones, basis, size))

    def solution(self, problem: Problem, zones: IntArray, operators: FloatArray) -> Solution:
        """Spread some zones, best first, over their members.

        ``operators``, shape (n_zones, n_patterns, n_channels), give the patterns' coefficients.
        """
        n_channels = len(problem.sensor_data)
        active, rows, sources = [np.zeros(0, int)], [np.zeros((0, n_channels))], []
        for zone, operator in zip(zones, operators, strict=True):
            members = self.members[zone]
            points = problem.positions[members]
            middle = np.linalg.norm(points - points.mean(0), axis=1).argmin()
            sources.append(Source(int(members[middle]), members))
            active.append(members)
            rows.append(self.patterns[zone] @ operator)
        locations = np.concatenate(active)
        joined = np.vstack(rows).reshape(-1, problem.n_orient, n_channels)[np.argsort(locations)]
        return Solution(
            active=np.sort(locations),
            moments=joined @ problem.sensor_data,
            sources=tuple(sources),
            operator=joined.reshape(-1, n_channels),
        )

    @classmethod
    def build(cls, problem: Problem, zones: IntArray, basis: str, size: int) -> "ZoneBases":
        """Give each zone the ``"cartesian"`` patterns, or ``size`` patterns by ``"svd"``."""
        members: list[IntArray] = []
        patterns, fields = [], []
        pattern: FloatArray
        for zone in np.unique(zones[zones >= 0]):
            inside = np.flatnonzero(zones == zone)
            gain = np.asarray(problem.gain[:, problem.columns(inside)], float)
            if not gain.any():
                continue
            if basis == "cartesian":
                pattern = np.tile(np.eye(problem.n_orient), (len(inside), 1))
            else:
                pattern = _leading_patterns(problem, inside, gain, size)
            norm = np.linalg.norm(gain @ pattern)
            members.append(inside)
            patterns.append(pattern / norm)
            fields.append(gain @ pattern / norm)
        if not members:
            raise ValueError("No zone holds a source that the sensors can see. Check the zones.")
        return cls(members, patterns, np.stack(fields, axis=2))


def _leading_patterns(
    problem: Problem, inside: IntArray, gain: FloatArray, size: int
) -> FloatArray:
    """Return the likeliest currents behind the principal components of the zone's fields."""
    rank = len(gain)
    lead = _apply_prior(problem, inside, gain.T.reshape(len(inside), problem.n_orient, rank))
    lead = lead.reshape(-1, rank)
    values, vectors = eigh(gain @ lead, subset_by_index=(max(rank - size, 0), rank - 1))
    real = values > 1e-10 * values[-1]
    return lead @ vectors * (real / np.sqrt(np.where(real, values, 1)))


def _apply_prior(problem: Problem, inside: IntArray, blocks: FloatArray) -> FloatArray:
    """Multiply the transposed gain (n_members, n_orient, rank) by the moments' covariance."""
    scale = 1.0 if problem.orient_scale is None else problem.orient_scale[inside, :, None]
    terms = [scale**2 * blocks]
    cortex = problem.cortex()
    if cortex is None or inside[-1] >= len(cortex.normals):
        return terms[0]
    flux, normals = cortex.flux[inside, :, None], cortex.normals[inside, :, None]
    uniform = flux * np.sum(flux * blocks, axis=(0, 1))
    terms = [uniform, normals * np.sum(normals * blocks, axis=1, keepdims=True), *terms]
    tiny = np.finfo(float).tiny
    weighted = [s * t / max(np.vdot(t, blocks), tiny) for s, t in zip(SHARES, terms, strict=True)]
    return np.sum(weighted, axis=0)
