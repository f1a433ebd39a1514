"""How the chains are run, and whether they have forgotten their start."""

import numpy as np

from ..types import FloatArray, IntArray
from .candidates import Candidates
from .config import Config
from .observations import Observations
from .sampler.chains import Draws, Schedule, sample
from .sampler.model import Model

# In each half of a chain.
_LEAST_DRAWS = 4
# What one source adds to the deviance, or takes from it, as it comes and goes.
_LEAST_SPREAD = 10.0


def run_chains(
    observations: Observations,
    candidates: Candidates,
    n_chains: int,
    config: Config,
    rng: np.random.Generator,
    visited: IntArray | None = None,
) -> Draws:
    """Run some chains. Each starts with the sources that must exist, and the suspect channels."""
    model, suspects = candidates.model, observations.suspects
    start = [int(own[len(own) // 2]) for own in map(np.flatnonzero, model.places.allowed[:-1])]
    channels = model.widespread + 1 + np.flatnonzero(np.isin(candidates.channels.doubted, suspects))
    schedule = make_schedule(float(np.exp(model.prior.most_energy)), config)
    if candidates.n_orient == 1:  # A fixed dipole's field changes much from one place to the next.
        schedule = schedule._replace(n_steps=config.n_fixed_steps)
    rngs = [np.random.default_rng(seed) for seed in rng.integers(2**63, size=n_chains)]
    n_slots = config.most_sources + len(observations.seeds)
    models = [model] * n_chains
    if observations.deviations is not None:
        deviations = candidates.turn @ observations.deviations
        models = _other_samples(model, deviations, n_chains, config.source_cost, rng)
    draws = sample(models, schedule, n_slots, rngs, start + channels.tolist(), visited)
    # In data without noise, nearly equal fields can make a chain's matrices singular.
    is_finite = np.isfinite(draws.deviance).all(1)
    if not is_finite.any():
        raise RuntimeError("No chain could fit these data. Check that their noise is not zero.")
    return draws if is_finite.all() else Draws._make(own[is_finite] for own in draws)


def _other_samples(
    model: Model, deviations: FloatArray, n_chains: int, cost: float, rng: np.random.Generator
) -> list[Model]:
    """Give each chain the mean that other people might have had, by the wild bootstrap.

    People differ in whole sources, which no model of noise describes. The mean over such samples
    is a bagged posterior (Huggins and Miller 2023, doi:10.1214/21-BA1301). Every second chain has
    the opposite signs, so that the samples' mean is the data.
    """
    signs = rng.choice([-1.0, 1.0], (n_chains // 2 + 1, 1, len(deviations))) * [[1], [-1]]
    changes = np.einsum("cs,srj->cjr", np.vstack(signs)[:n_chains], deviations, order="C")
    # Such a sample has twice the noise, which would pass for sources at their usual price.
    model = model._replace(prior=model.prior._replace(log_odds=model.prior.log_odds - cost))
    return [model._replace(data=model.data + change) for change in changes]


def make_schedule(top: float, config: Config) -> Schedule:
    """Cool from where even the energy ``top`` is weak, with many sources on; then keep draws."""
    n_sweeps, n_burn = config.max_iter, int(config.burn * config.max_iter)
    heat = np.maximum(1 - np.arange(n_sweeps) / max(config.cooling * n_burn, 1), 0) * (n_burn > 0)
    kept = np.unique(np.linspace(n_burn, n_sweeps - 1, config.n_draws).astype(int))
    draw = np.full(n_sweeps, -1, np.int64)
    draw[kept] = np.arange(len(kept))
    return Schedule(
        temperature=max(top / config.hot_energy, 1) ** heat,
        log_odds=config.hot_odds * np.minimum(3 * heat, 1),
        draw=draw,
        n_jumps=np.where(heat > 0, config.hot_jumps, config.n_jumps),
        n_focal=int(config.focal_share * n_burn),
        n_steps=config.n_steps,
    )


def split_rhat(traces: FloatArray) -> float:
    """Return the split R-hat of traces (n_chains, n_draws) (Gelman et al. 2013)."""
    half = traces.shape[1] // 2
    if half < 2:
        return np.inf
    halves = np.vstack([traces[:, :half], traces[:, -half:]])
    within, between = halves.var(1, ddof=1).mean(), halves.mean(1).var(ddof=1)
    return float(np.sqrt((half - 1) / half + between / within)) if within else 1.0


def has_settled(traces: FloatArray) -> bool:
    """Tell whether traces (n_chains, n_draws) have stopped falling or rising.

    Their halves must differ by less than two standard deviations, which takes some draws to see.
    A deviance varies by at least ``_LEAST_SPREAD``, also where the draws happen to be alike.
    """
    half = traces.shape[1] // 2
    early, late = traces[:, :half], traces[:, half:]
    spread = max(float(late.std()), _LEAST_SPREAD)
    return half >= _LEAST_DRAWS and bool(abs(early.mean() - late.mean()) <= 2 * spread)
