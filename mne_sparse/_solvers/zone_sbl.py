"""Zone SBL (Saha et al. 2017): sparse Bayesian learning over anatomical zones."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh, solve_triangular

from .kernels.compressed import CompressedProblem, channel_warning, noise_floor, signal_components
from .kernels.dictionary import Dictionary, block_norms, chi2_threshold, multiple_of
from .kernels.solution import (
    ONLY_NOISE,
    Outcome,
    Progress,
    block_inverse,
    record,
    search,
    stands_out,
    window_notes,
)
from .types import FloatArray, IntArray, Problem, Solution, Source

#: Shares of a cortical zone's expected field from a uniform current along the normals, from
#: independent currents along the normals, and from independent currents in any direction.
SHARES = (0.3, 0.6, 0.1)

NO_DEEP_ZONES = (
    "The volume part of this source space has no zones, so a deep source will be put on the "
    "cortex. Give zones as a label volume that covers it, or use a method without zones."
)


def solve_published(
    problem: Problem,
    *,
    zones: IntArray,
    alpha: float | str,
    threshold: float,
    max_iter: int,
    tol: float,
    progress: Progress = iter,
) -> Solution:
    r"""Maximise the likelihood of Y under :math:`C = \sigma^2 I + \sum_i \gamma_i k_i k_i^T`.

    Y is (rank, n_columns), and ``zones``, (n_locations,), is -1 outside every zone.
    :func:`mne_sparse.zone_sbl` describes the options.
    """
    bases, data = ZoneBases.of(problem, zones, "cartesian", 3), signal_components(problem)
    gain = bases.fields.transpose(0, 2, 1).reshape(len(data), -1)
    # A column gets a variance if its squared correlation with the data exceeds this.
    noise = multiple_of(alpha) * chi2_threshold(data.shape[1], gain.shape[1]) / data.shape[1]
    noise *= noise_floor(data)
    outcome, inverse = learn_columns(gain, data, noise, max_iter, tol, progress)
    shape = (len(bases.members), problem.n_orient, -1)
    sizes = block_norms(outcome.coefs.reshape(shape)) * [x[0, 0] for x in bases.patterns]
    order = strongest(sizes, threshold)
    warnings = channel_warning(problem, data) + volume_warning(problem, zones)
    if len(order) and not stands_out(problem, data):
        warnings += (ONLY_NOISE,)
    return replace(
        bases.solution(problem, order, (inverse @ problem.whitener).reshape(shape)[order]),
        converged=outcome.converged,
        settings={"noise_scale": noise, **record(outcome, data)},
        notes=window_notes(problem, data),
        warnings=warnings,
    )


def learn_columns(
    gain: FloatArray,
    data: FloatArray,
    noise: float,
    max_iter: int,
    tol: float,
    progress: Progress = iter,
) -> tuple[Outcome, FloatArray]:
    r"""Run the EM updates of Wipf and Rao 2004, from equal variances.

    With :math:`C = \sigma^2 I + K \Gamma K^T`, the posterior mean is :math:`\mu = \Gamma K^T C^{-1}
    Y`, and :math:`\gamma_i \leftarrow \mu_i^2 + \gamma_i - \gamma_i^2 k_i^T C^{-1} k_i`. The
    objective is -2 log marginal likelihood. The second result maps Y to :math:`\mu`.
    ``gain`` is K, (rank, n), and ``data`` is Y, (rank, n_columns).
    """
    (rank, n_columns), history, converged = data.shape, [], False
    variances = np.full(gain.shape[1], np.sum(data**2) / n_columns / np.sum(gain**2))
    means = np.zeros((gain.shape[1], n_columns))
    for _ in progress(range(max_iter)):
        scaled, used = gain * np.sqrt(variances), variances
        root = np.linalg.cholesky(scaled @ scaled.T + noise * np.eye(rank))
        fields, seen = (solve_triangular(root, x, lower=True) for x in (gain, data))
        history.append(float(2 * n_columns * np.log(root.diagonal()).sum() + np.sum(seen**2)))
        previous, means = means, variances[:, None] * (fields.T @ seen)
        if converged := bool(np.linalg.norm(means - previous) <= tol * np.linalg.norm(means)):
            break
        left = np.maximum(1 - variances * np.sum(fields**2, axis=0), 0)
        variances = np.mean(means**2, axis=1) + variances * left
    inverse = used[:, None] * solve_triangular(root, fields, lower=True, trans="T").T
    return Outcome(means[:, None], history, converged), inverse


def refine_zones(
    problem: Problem,
    start: list[int],
    *,
    zones: IntArray,
    alpha: float | str,
    basis: str,
    n_components: int,
    threshold: float,
) -> Solution:
    """Search the subsets of zones from those that hold the locations ``start``, and refit."""
    bases = ZoneBases.of(problem, zones, basis, n_components)
    _, width, n_zones = bases.fields.shape
    identity = np.broadcast_to(np.eye(width), (n_zones, width, width))
    compressed = CompressedProblem.prepare(problem, Dictionary(bases.fields, identity, identity))
    block_of = {zones[members[0]]: i for i, members in enumerate(bases.members)}
    support, settings = search(compressed, [block_of[zones[i]] for i in start], alpha)
    # A zone costs more than a dipole, so it can fail to pay for a response that is plainly there.
    if not support and alpha == "auto" and stands_out(problem, compressed.data):
        support = compressed.subsets.grow(())
    active = np.array(support, int)
    coefs = block_inverse(compressed, active) @ problem.sensor_data
    sizes = block_norms(bases.fields[:, :, active].transpose(2, 0, 1) @ coefs)
    if basis == "cartesian":  # The paper's rule: by the moment of each member.
        sizes = block_norms(coefs) * [bases.patterns[zone][0, 0] for zone in active]
    active = active[strongest(sizes, threshold)]
    components = compressed.data * np.sqrt(compressed.noise)
    return replace(
        bases.solution(problem, active, block_inverse(compressed, active)),
        settings=compressed.settings | settings,
        warnings=channel_warning(problem, components) + volume_warning(problem, zones),
    )


def strongest(sizes: FloatArray, threshold: float) -> IntArray:
    """Return the indices of the sizes that reach a share of the largest, in falling order."""
    order = np.argsort(-sizes)
    return order[(sizes[order] >= threshold * sizes.max(initial=0)) & (sizes[order] > 0)]


# The patterns of a zone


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
