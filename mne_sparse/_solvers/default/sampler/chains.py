"""Running chains, in threads."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from ...._utils.compiled import cached_njit
from ...types import FloatArray, IntArray
from .births import birth_or_death
from .hyperparameters import (
    misfit_of,
    update_kinds,
    update_mean_skull,
    update_misfit,
    update_typical,
)
from .places import load
from .state import OPTIONS, Model, Places, State, Work, allocate, compiled
from .updates import update_all, update_one
from .waveforms import rebuild

# One widespread field can take the place of several focal sources, and no move splits it again.
# So a chain has none while it cools.
_NEVER = -1e9


class Schedule(NamedTuple):
    """What each sweep does. A sweep updates every source, and tries some births and deaths."""

    temperature: FloatArray  # The noise's variance: 1 wherever draws are kept.
    log_odds: FloatArray  # Added to the prior's: 0 wherever draws are kept.
    draw: IntArray  # Which draw the sweep gives, or -1.
    n_jumps: IntArray  # The births and deaths that it tries.
    n_focal: int  # The first sweeps, which have no widespread activity.
    n_steps: int  # Of a source's place, in each update.
    scale_step: float  # The spread of the proposals for its log scale.


class Draws(NamedTuple):
    """The states that were kept, as arrays (n_chains, n_draws, n_slots, ...)."""

    parts: IntArray  # -1 in the slots that are off
    moments: FloatArray
    scales: FloatArray  # Of each part's fields.
    fields: FloatArray  # Each part's B m, and its share of the source's e.
    skull: FloatArray  # (n_chains, n_draws), as the next two are
    log_error: FloatArray
    deviance: FloatArray  # zᵀC⁻¹z / σ² + r log σ², summed over the columns
    profile: IntArray
    waves: FloatArray  # The posterior mean, given the fields.


@compiled
def _keep(model: Model, state: State, work: Work, draws: Draws, draw: int) -> None:
    draws.skull[draw], draws.log_error[draw] = state.mean_skull[0], state.log_error[0]
    for j in range(len(state.data)):
        log_variance = max(state.misfit[j], 0.0)
        draws.deviance[draw] += misfit_of(state, j) + model.rank * log_variance
        scale = np.exp(log_variance / 2)
        for k in range(state.n_on[0]):
            draws.waves[draw, k, j] = scale * state.mean[k, j]
    for k in range(state.n_on[0]):
        draws.profile[draw, k] = state.profile[k]
        for side in range(1 + (state.parts[k, 1] >= 0)):
            n = draws.parts[draw, k, side] = state.parts[k, side]
            draws.scales[draw, k, side] = load(model, state.skull[k], work, n, np.int64(0))
            for a in range(3):
                moment = draws.moments[draw, k, 3 * side + a] = state.moments[k, 3 * side + a]
                for i in range(len(model.error)):
                    draws.fields[draw, k, side, i] += moment * work.block[a, i]
        n_parts = 1 + (state.parts[k, 1] >= 0)
        for i in range(len(model.error)):
            error = state.maps[k, i] - draws.fields[draw, k, 0, i] - draws.fields[draw, k, 1, i]
            for side in range(n_parts):
                draws.fields[draw, k, side, i] += error / n_parts


@compiled
def _cool(model: Model, state: State, work: Work, growth: float) -> None:
    """Lower the temperature, so that the data's log energy grows by so much."""
    factor = np.exp(growth / 2)
    for j in range(len(state.data)):
        for i in range(state.data.shape[1]):
            state.data[j, i] *= factor
    for k in range(state.n_on[0]):
        state.energy[k] = max(state.energy[k] + growth, model.least_energy)
    state.typical[0] = min(max(state.typical[0] + growth, model.least_energy), model.most_energy)
    rebuild(model, state, work)


@compiled
def _update_sources(
    model: Model, places: Places, schedule: Schedule, state: State, work: Work, is_joint: bool
) -> None:
    """Update the sources together, or one by one in a random order."""
    n_focal = 0
    for k in range(state.n_on[0]):
        n_focal += state.parts[k, 0] < model.widespread
        other = np.int64(np.random.random() * (k + 1))
        work.order[k] = work.order[other]
        work.order[other] = k
    if is_joint and n_focal:
        update_all(model, places, state, work, schedule.n_steps)
    for k in work.order[: state.n_on[0] * (not is_joint)]:
        update_one(model, places, state, work, k, schedule.n_steps, schedule.scale_step)


@cached_njit("Compiling the sampler. This takes up to a minute, once.", **OPTIONS)
def _chain(
    model: Model,
    places: Places,
    schedule: Schedule,
    state: State,
    work: Work,
    draws: Draws,
    seed: int,
) -> None:
    np.random.seed(seed)
    temperature = 1.0
    rebuild(model, state, work)
    for sweep in range(len(schedule.draw)):
        if schedule.temperature[sweep] != temperature:
            _cool(model, state, work, np.log(temperature / schedule.temperature[sweep]))
            temperature = schedule.temperature[sweep]
        for _ in range(schedule.n_jumps[sweep]):
            birth_or_death(model, places, state, work, model.log_odds + schedule.log_odds[sweep])
        update_typical(model, state)
        if sweep < schedule.n_focal:
            state.log_kind[2] = _NEVER
        else:
            update_kinds(model, state)
        update_mean_skull(model, state)
        update_misfit(model, state)
        _update_sources(model, places, schedule, state, work, sweep % 2 == 1)
        if schedule.draw[sweep] >= 0:
            _keep(model, state, work, draws, schedule.draw[sweep])


def sample(
    model: Model,
    places: Places,
    schedule: Schedule,
    n_slots: int,
    seeds: IntArray,
    start: Sequence[int] = (),
) -> Draws:
    """Run a chain from each seed, with the candidates ``start`` on.

    The draws do not depend on the number of threads.
    """
    shape = len(seeds), int(schedule.draw.max()) + 1, n_slots
    draws = Draws(
        parts=np.full((*shape, 2), -1, np.int64),
        moments=np.zeros((*shape, 6)),
        scales=np.zeros((*shape, 2)),
        fields=np.zeros((*shape, 2, len(model.error)), np.float32),
        skull=np.zeros(shape[:2]),
        log_error=np.zeros(shape[:2]),
        deviance=np.zeros(shape[:2]),
        profile=np.zeros(shape, np.int64),
        waves=np.zeros((*shape, len(model.data)), np.float32),
    )

    def arguments(i: int) -> tuple[object, ...]:
        own = Draws(*(array[i] for array in draws))
        return model, places, schedule, *allocate(model, n_slots, start), own, int(seeds[i])

    chain = _chain.specialised(*arguments(0))  # Ctrl-C reaches only this thread.

    # joblib's workers get their share of the cores through this variable.
    limit = os.environ.get("OMP_NUM_THREADS", "")
    n_threads = min(int(limit) if limit.isdigit() else os.cpu_count() or 1, len(seeds))
    with ThreadPoolExecutor(max(n_threads, 1)) as pool:
        list(pool.map(lambda i: chain(*arguments(i)), range(len(seeds))))
    return draws
