"""3SCO (Xu et al. 2010): a particle swarm searches the supports for the least L0 cost."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dposv

from .kernels.compressed import signal_components
from .kernels.dictionary import Dictionary, block_norms, select_multiple
from .kernels.solution import Outcome, Progress, to_solution
from .types import FloatArray, IntArray, Problem, Solution

#: The paper's (lambda, gamma) without noise, and at 20 dB and on its recording.
CLEAN, NOISY = (0.01, 0.1), (0.1, 0.3)
#: Data with this much more power than the noise, 40 dB, get the first pair.
CLEAN_POWER = 1e4
#: The least ridge of a pseudo-inverse, per column of unit norm: a few times the rounding error.
JITTER = 1e-15


def solve_published(
    problem: Problem,
    *,
    alpha: float | str,
    penalty: float | None,
    n_particles: int,
    patience: int,
    inertia: tuple[float, float],
    acceleration: tuple[float, float],
    activation: float,
    noise_factor: float | None,
    depth: float | None,
    max_iter: int,
    tol: float,
    rng: int | np.random.Generator | None,
    progress: Progress = iter,
) -> Solution:
    r"""Minimise :math:`\|Y - A_S A_S^+ Y\| + \lambda |S|` over supports S, by the swarm alone.

    Y is (rank, n_columns), and X is (n_locations, n_orient, n_columns).
    :func:`mne_sparse.three_sco` describes the options.
    """
    dictionary, data = Dictionary.from_problem(problem, depth), signal_components(problem)
    usual, gamma = CLEAN if np.mean(data**2) > CLEAN_POWER else NOISY
    base = usual if penalty is None else penalty
    gamma = gamma if noise_factor is None else noise_factor
    unit = float(np.linalg.norm(data) / np.sqrt(len(data))) or 1.0
    blocks, generator = np.ascontiguousarray(dictionary.atoms.T), np.random.default_rng(rng)
    # The paper's rule, w(u) = 0.9 - 0.4 u / G for generation u from 1.
    inertias = np.linspace(*inertia, max_iter + 1)[1:]

    def fit(multiple: float) -> Outcome:
        fitness = Fitness(blocks, data / unit, unit**-2, multiple * base, gamma)
        swarm = Swarm(fitness, n_particles, activation, acceleration, generator)
        return swarm.fly(inertias, patience, tol, progress)

    def judge(found: Outcome) -> tuple[int, float]:
        fitted = unit * np.tensordot(blocks, found.coefs, ((0, 1), (0, 1)))
        return int(found.coefs.any(axis=(1, 2)).sum()), float(np.sum((data - fitted) ** 2))

    multiple, outcome = select_multiple(alpha, dictionary, data, fit, judge)
    moments = unit * dictionary.to_moments @ outcome.coefs
    return to_solution(
        problem, data, moments, outcome, alpha=multiple, penalty=multiple * base, noise_factor=gamma
    )


@dataclass(frozen=True)
class Fitness:
    """Steps 2 and 3: the estimate on some columns, and its cost.

    Attributes
    ----------
    blocks : ndarray, shape (n_locations, n_orient, rank)
        The transposed gain.
    data : ndarray, shape (rank, n_columns)
        The measurements.
    noise : float
        Their noise variance.
    penalty, noise_factor : float
        The paper's lambda and gamma.
    """

    blocks: FloatArray
    data: FloatArray
    noise: float
    penalty: float
    noise_factor: float

    def estimate(self, on: IntArray) -> tuple[float, IntArray, FloatArray]:
        """Return the cost of equation (7), and the locations and sizes that pass equation (8).

        The pseudo-inverse of equation (4) is damped as Wiener's filter would be for equal sources.
        """
        (rank, n_columns), blocks = self.data.shape, self.blocks[on]
        rows = blocks.reshape(-1, rank)
        if not len(on) or not self.data.any():
            return float(np.linalg.norm(self.data)), on[:0], np.zeros((0, 1, n_columns))
        is_tall = len(rows) < rank
        system = dsyrk(1.0, rows.T, trans=is_tall)
        ridge = self.noise * self.data.size / np.vdot(self.data, self.data) / rank
        system.flat[:: len(system) + 1] += len(rows) * max(ridge, JITTER)
        solved = dposv(system, rows @ self.data if is_tall else self.data, overwrite_a=True)[1]
        coefs = (solved if is_tall else rows @ solved).reshape(len(on), -1, n_columns)
        sizes = block_norms(coefs)
        kept = sizes > self.noise_factor * sizes.max()
        residual = self.data - blocks[kept].reshape(-1, rank).T @ coefs[kept].reshape(-1, n_columns)
        return float(np.linalg.norm(residual) + self.penalty * kept.sum()), on[kept], coefs[kept]


@dataclass
class Swarm:
    """Particles with one code and one velocity for each location."""

    fitness: Fitness
    n_particles: int
    activation: float
    acceleration: tuple[float, float]
    rng: np.random.Generator

    def __post_init__(self) -> None:
        """Step 1."""
        shape = (self.n_particles, len(self.fitness.blocks))
        self.codes, self.velocities = self.rng.random(shape), self.rng.random(shape)
        self.best_codes, self.best_costs = self.codes.copy(), np.full(self.n_particles, np.inf)

    def evaluate(self) -> None:
        """Steps 2 to 5: fit every particle, and remember each one's best code."""
        costs = np.array([self.fitness.estimate(self._on(code))[0] for code in self.codes])
        better = costs < self.best_costs
        self.best_codes[better], self.best_costs[better] = self.codes[better], costs[better]

    def move(self, inertia: float) -> None:
        """Step 6, equation (9). Its random numbers have no index: a particle draws two."""
        self.velocities *= inertia
        targets = (self.best_codes, self.best_codes[self.best_costs.argmin()])
        for factor, target in zip(self.acceleration, targets, strict=True):
            pull = factor * self.rng.random((self.n_particles, 1))
            self.velocities += pull * (target - self.codes)
        np.clip(self.velocities, -1, 1, out=self.velocities)
        np.clip(self.codes + self.velocities, -1, 1, out=self.codes)

    def fly(
        self, inertias: FloatArray, patience: int, tol: float, progress: Progress = iter
    ) -> Outcome:
        """Run at most one generation per inertia, stopping as step 7 says."""
        history, stalled = list[float](), 0
        for generation in progress(range(len(inertias))):
            record = self.best_costs.min()
            self.evaluate()
            history.append(float(self.best_costs.min()))
            stalled = stalled + 1 if record - history[-1] < tol else 0
            if stalled >= patience:
                break
            self.move(inertias[generation])
        best = self._on(self.best_codes[self.best_costs.argmin()])
        coefs = np.zeros((*self.fitness.blocks.shape[:2], self.fitness.data.shape[1]))
        _, active, coefs_of_active = self.fitness.estimate(best)
        coefs[active] = coefs_of_active
        return Outcome(coefs, history, stalled >= patience)

    def _on(self, code: FloatArray) -> IntArray:
        """Equation (6)."""
        return np.flatnonzero(np.abs(code) >= self.activation)
