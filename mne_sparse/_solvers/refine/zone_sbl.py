"""Sparse Bayesian learning over anatomical zones (Saha et al.), with one variance a zone."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dtrtri

from ..kernels.components import signal_components
from ..kernels.dictionary import block_norms, correlate
from ..kernels.noise_level import channel_warning, noise_floor
from ..kernels.thresholds import (
    chi2_threshold,
    multiple_of,
)
from ..kernels.zone_bases import ZoneBases, volume_warning
from ..types import FloatArray, IntArray, Problem, Solution
from .search import history_of

#: A zone whose variance is under this share of the noise's, and falling, is dropped.
NEGLIGIBLE = 1e-2
#: A model without some zone is given up if it would need this many more updates, at its present
#: pace, to make up for the loss.
HOPELESS = 30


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
    bases = ZoneBases.of(problem, zones, basis, n_components)
    data, n_zones = signal_components(problem), len(bases.members)
    price = chi2_threshold(1, n_zones) * multiple_of(alpha)
    floor = noise_floor(data)
    data = data / np.sqrt(floor)
    power = np.sum(data**2) / data.shape[1]
    model = Model(bases.fields, data, np.arange(n_zones), np.full(n_zones, power / n_zones), 1.0)
    history: list[float] = []
    model = prune(learn(model, max_iter, tol, history), price, max_iter, tol)
    history.append(model.cost)

    coefs = model.variances[:, None, None] * model.products
    fields = model.blocks.transpose(2, 0, 1) @ coefs
    sizes = block_norms(fields)
    if basis == "cartesian":  # The paper's rule: by the moment of each member.
        sizes = block_norms(coefs) * np.array([bases.patterns[z][0, 0] for z in model.zones])
    order = np.argsort(-sizes)
    order = order[sizes[order] >= threshold * sizes.max(initial=0)]
    inverse = correlate(model.blocks, model.root.T @ (model.root @ problem.whitener)).T
    operators = (model.variances[:, None, None] * inverse)[order]
    return replace(
        bases.solution(problem, model.zones[order], operators),
        converged=model.converged,
        settings={"noise_scale": floor * model.noise, "penalty": price, **history_of(history)},
        warnings=channel_warning(problem, data) + volume_warning(problem, zones),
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


def learn(model: Model, max_iter: int, tol: float, history: list[float] | None = None) -> Model:
    """Update until the cost changes by less than ``tol`` per column of the data."""
    for _ in range(max_iter):
        previous, model = model, model.update()
        if history is not None:
            history.append(model.cost)
        if abs(previous.cost - model.cost) <= tol * model.data.shape[1]:
            return replace(model, converged=True)
    return model


def prune(model: Model, price: float, max_iter: int, tol: float) -> Model:
    """Drop, weakest first, each zone without which the relearnt cost rises by under a price."""
    needed: set[int] = set()
    while untried := [i for i in np.argsort(model.variances) if model.zones[i] not in needed]:
        if (smaller := _without(model, untried[0], price, max_iter)) is None:
            needed.add(model.zones[untried[0]])
        else:
            model = learn(smaller, max_iter, tol)
    return model


def _without(model: Model, index: int, price: float, max_iter: int) -> Model | None:
    """Relearn without one zone until that costs under the price; None if it will not."""
    variances = model.variances.copy()
    variances[index] = 0
    smaller, fall = model.with_variances(variances, model.noise), np.inf
    for _ in range(max_iter):
        excess = smaller.cost - model.cost - price * (len(model.zones) - len(smaller.zones))
        if excess < 0:
            return smaller
        if excess > HOPELESS * fall:
            break
        previous, smaller = smaller, smaller.update()
        fall = abs(previous.cost - smaller.cost)
    return None
