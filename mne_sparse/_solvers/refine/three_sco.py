"""3SCO (Xu et al. 2010): a particle swarm searches the supports for the least L0 cost."""

from dataclasses import dataclass

import numpy as np

from ..kernels.compressed import CompressedProblem
from ..kernels.refit import refit
from ..kernels.subsets import Subsets, Support, as_support
from ..kernels.thresholds import (
    select_multiple,
)
from ..types import FloatArray, Problem, Solution
from .search import descend, history_of

#: The paper's pulls towards a particle's own best code and towards the swarm's.
ACCELERATION = 2.0
#: Locations that a particle tries at once. Its code chooses up to half of them, chance the rest.
N_TRIED = 16
#: The share of the swarm that descends to a local minimum in each generation, by the number of
#: orientations. Free orientation makes a descent dearer, and local minima rarer.
DESCENDING_SHARE = {1: 1 / 3, 3: 1 / 10}
#: The swarm's price is at least this share of the data's energy. Near zero noise a lower one
#: would let large wrong supports fit almost as well as the right one.
PRICE_FLOOR = 1e-3


def solve(
    problem: Problem,
    *,
    alpha: float | str,
    n_particles: int,
    max_iter: int,
    patience: int,
    inertia: tuple[float, float],
    activation: float,
    noise_factor: float,
    depth: float | None,
    rng: int | np.random.Generator | None,
) -> Solution:
    """Solve a problem; :func:`mne_sparse.three_sco` describes the options."""
    compressed = CompressedProblem.prepare(problem, depth)
    subsets, generator = compressed.subsets, np.random.default_rng(rng)

    def fit(multiple: float) -> tuple[Support, bool, list[float]]:
        price = multiple * compressed.price
        coarse = max(price, PRICE_FLOOR * subsets.energy)
        swarm = Swarm(subsets, coarse, n_particles, activation, generator)
        converged = swarm.fly(np.linspace(*inertia, max_iter), patience)
        support = descend(subsets, swarm.supports[swarm.fitness.argmin()], price)
        return support, converged, [*swarm.history, subsets.cost(support, price)]

    multiple, (support, converged, history) = select_multiple(
        alpha,
        compressed.dictionary,
        compressed.data,
        fit,
        lambda found: (len(found[0]), subsets.misfit(found[0])),
    )
    active = np.array(support, int)
    sizes = np.linalg.norm(
        compressed.dictionary.to_moments[active] @ subsets.fit(support).coefs, axis=(1, 2)
    )
    active = active[sizes > noise_factor * sizes.max(initial=0)]
    return refit(
        compressed,
        active,
        converged,
        alpha=multiple,
        penalty=multiple * compressed.price,
        **history_of(history),
    )


@dataclass
class Swarm:
    """Particles with one code in [0, 1] per location; codes of at least ``activation`` are on."""

    subsets: Subsets
    price: float
    n_particles: int
    activation: float
    rng: np.random.Generator

    def __post_init__(self) -> None:
        dictionary = self.subsets.dictionary
        shape = (self.n_particles, dictionary.n_locations)
        room = max(dictionary.rank // (2 * dictionary.n_orient), 2)
        self.n_tried = min(N_TRIED, room, dictionary.n_locations)
        self.codes = self.rng.uniform(0, self.activation, shape)
        self.velocities = self.rng.uniform(-0.1, 0.1, shape)
        #: Each particle's best code, with its support and fitness.
        self.best_codes = self.codes.copy()
        self.supports: list[Support] = [()] * self.n_particles
        self.fitness = np.full(self.n_particles, np.inf)
        self.history: list[float] = []

    def fly(self, inertias: FloatArray, patience: int) -> bool:
        """Run one generation per inertia; return whether the best fitness stopped falling."""
        stalled = 0
        for inertia in inertias:
            record = self.fitness.min()
            self.evaluate()
            self.history.append(float(self.fitness.min()))
            stalled = 0 if self.fitness.min() < record else stalled + 1
            if stalled >= patience:
                return True
            self.move(inertia)
        return False

    def evaluate(self) -> None:
        """Steps 2 to 5: decode and fit every particle, and remember the best codes."""
        subsets, price = self.subsets, self.price
        supports = [subsets.eliminate(self._decode(code), price) for code in self.codes]
        count = int(np.ceil(DESCENDING_SHARE[subsets.dictionary.n_orient] * self.n_particles))
        for i in self.rng.choice(self.n_particles, count, replace=False):
            supports[i] = descend(subsets, supports[i], price)
        for i, (code, support) in enumerate(zip(self.codes, supports, strict=True)):
            code[code >= self.activation] = self.activation / 2
            code[list(support)] = 1.0
            if (fitness := subsets.cost(support, price)) < self.fitness[i]:
                self.best_codes[i], self.supports[i], self.fitness[i] = code, support, fitness

    def move(self, inertia: float) -> None:
        """Step 6, equation (9)."""
        self.velocities *= inertia
        for target in (self.best_codes, self.best_codes[self.fitness.argmin()]):
            pull = self.rng.random(self.codes.shape)
            self.velocities += ACCELERATION * pull * (target - self.codes)
        np.clip(self.velocities, -1, 1, out=self.velocities)
        np.clip(self.codes + self.velocities, 0, 1, out=self.codes)

    def _decode(self, code: FloatArray) -> Support:
        """Take some of the locations that are on, and top them up at random."""
        on = np.flatnonzero(code >= self.activation)
        on = self.rng.permutation(on)[: self.n_tried // 2]
        extra = self.rng.choice(len(code), self.n_tried - len(on), replace=False)
        return as_support(np.union1d(on, extra))
