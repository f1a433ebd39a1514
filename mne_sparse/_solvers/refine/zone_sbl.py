"""Sparse Bayesian learning over anatomical zones (Saha et al.)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtrtri

from ..kernels.components import signal_components
from ..kernels.dictionary import block_norms, correlate
from ..kernels.noise_level import channel_warning
from ..kernels.thresholds import (
    chi2_threshold,
    multiple_of,
)
from ..kernels.zone_bases import ZoneBases
from ..types import FloatArray, IntArray, Problem, Solution, Source

#: A zone whose variance is under this share of the noise's, and falling, is dropped.
NEGLIGIBLE = 1e-2


def solve(
    problem: Problem,
    *,
    zones: IntArray,
    alpha: float | str,
    basis: str,
    n_components: int,
    threshold: float,
    max_iter: int,
    tol: float,
) -> Solution:
    """Solve a problem; :func:`mne_sparse.zone_sbl` describes the options."""
    if basis == "cartesian" and problem.orient_scale is not None:
        raise ValueError('basis="cartesian" has no loose form. Use loose=1, or basis="svd".')
    bases = problem.memo("zone bases", lambda: ZoneBases.build(problem, zones, basis, n_components))
    data, n_zones = signal_components(problem), len(bases.members)
    price = chi2_threshold(1, n_zones) * multiple_of(alpha)
    power = np.sum(data**2) / data.shape[1]
    model = Model(bases.fields, data, np.arange(n_zones), np.full(n_zones, power / n_zones), 1.0)
    model = prune(learn(model, max_iter, tol), price, max_iter, tol)

    coefs = model.variances[:, None, None] * model.products
    fields = model.blocks.transpose(2, 0, 1) @ coefs
    sizes = block_norms(fields)
    if basis == "cartesian":  # The paper's rule: by the moment of each member.
        sizes = block_norms(coefs) * np.array([bases.patterns[z][0, 0] for z in model.zones])
    order = np.argsort(-sizes)
    order = order[sizes[order] >= threshold * sizes.max(initial=0)]
    return replace(
        _solution(problem, bases, model, order),
        settings={"noise_scale": model.noise, "penalty": price},
        warnings=channel_warning(problem, data),
    )


@dataclass(frozen=True)
class Model:
    r"""Gaussian data of covariance :math:`C = \sigma^2 I + \sum_z \gamma_z K_z K_z^T`.

    Attributes
    ----------
    fields : ndarray, shape (rank, n_patterns, n_zones)
        :math:`K_z` of all zones.
    data : ndarray, shape (rank, n_columns)
        Whitened data.
    zones, variances : ndarray
        The zones in the model, and their :math:`\gamma_z`.
    noise : float
        :math:`\sigma^2`.
    converged : bool
        Whether the variances have settled.
    """

    fields: FloatArray
    data: FloatArray
    zones: IntArray
    variances: FloatArray
    noise: float
    converged: bool = False

    @cached_property
    def blocks(self) -> FloatArray:
        """The fields of the zones in the model."""
        return self.fields.take(self.zones, axis=2)

    @cached_property
    def root(self) -> FloatArray:
        """The inverse of the Cholesky factor of C."""
        scaled = (self.blocks * np.sqrt(self.variances)).reshape(len(self.data), -1)
        covariance = scaled @ scaled.T + self.noise * np.eye(len(scaled))
        return dtrtri(np.linalg.cholesky(covariance), lower=True)[0]

    @cached_property
    def products(self) -> FloatArray:
        """:math:`K_z^T C^{-1} Y`, shape (n_active, n_patterns, n_columns)."""
        return correlate(self.blocks, self.root.T @ (self.root @ self.data)).T

    @cached_property
    def cost(self) -> float:
        """-2 log marginal likelihood."""
        log_det = -2 * np.log(self.root.diagonal()).sum()
        return float(self.data.shape[1] * log_det + np.sum((self.root @ self.data) ** 2))

    def with_variances(self, variances: FloatArray, noise: float) -> "Model":
        """Return the model with other variances, less the zones whose variance is 0."""
        kept = variances > 0
        return Model(self.fields, self.data, self.zones[kept], variances[kept], noise)

    def update(self) -> "Model":
        """Apply MacKay's update to the variances, and to the noise, which stays at least 1."""
        n_columns = self.data.shape[1]
        expected = n_columns * block_norms(correlate(self.blocks, self.root.T).T) ** 2
        ratio = block_norms(self.products) ** 2 / expected
        variances = self.variances * ratio
        variances[(variances < NEGLIGIBLE * self.noise) & (ratio < 1)] = 0
        residual = self.root.T @ (self.root @ self.data)
        noise = self.noise * np.sum(residual**2) / (n_columns * np.sum(self.root**2))
        return self.with_variances(variances, max(float(noise), 1.0))


def learn(model: Model, max_iter: int, tol: float) -> Model:
    """Update until the cost changes by less than ``tol`` per column of the data."""
    for _ in range(max_iter):
        previous, model = model, model.update()
        if abs(previous.cost - model.cost) <= tol * model.data.shape[1]:
            return replace(model, converged=True)
    return model


def prune(model: Model, price: float, max_iter: int, tol: float) -> Model:
    """Drop, weakest first, each zone without which the relearnt cost rises by under a price."""
    needed: set[int] = set()
    while untried := [i for i in np.argsort(model.variances) if model.zones[i] not in needed]:
        variances = model.variances.copy()
        variances[untried[0]] = 0
        smaller = learn(model.with_variances(variances, model.noise), max_iter, tol)
        if smaller.cost - model.cost < price * (len(model.zones) - len(smaller.zones)):
            model = smaller
        else:
            needed.add(model.zones[untried[0]])
    return model


def _solution(problem: Problem, bases: ZoneBases, model: Model, order: IntArray) -> Solution:
    """Spread the posterior mean of some of the model's zones, best first, over their members."""
    n_channels = len(problem.sensor_data)
    inverse = correlate(model.blocks, model.root.T @ (model.root @ problem.whitener)).T
    active, operators, sources = [np.zeros(0, int)], [np.zeros((0, n_channels))], []
    for i in order:
        members = bases.members[model.zones[i]]
        points = problem.positions[members]
        middle = np.linalg.norm(points - points.mean(0), axis=1).argmin()
        sources.append(Source(int(members[middle]), members))
        active.append(members)
        operators.append(bases.patterns[model.zones[i]] @ (model.variances[i] * inverse[i]))
    locations = np.concatenate(active)
    operator = np.vstack(operators).reshape(-1, problem.n_orient, n_channels)[np.argsort(locations)]
    return Solution(
        active=np.sort(locations),
        moments=operator @ problem.sensor_data,
        converged=model.converged,
        sources=tuple(sources),
        operator=operator.reshape(-1, n_channels),
    )
