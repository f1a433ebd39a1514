"""Running chains, in threads."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ...._utils.compiled import cached_njit
from ...types import FloatArray, IntArray
from .births import Column, birth_or_death
from .fields import Moment, Target, add_part
from .joint import Joint, update_all
from .model import SHARED, SOURCE, WIDESPREAD, Model, Places, Prior, Records, State, Waveforms
from .numerics import OPTIONS, add, below, compiled
from .shared import update_kinds, update_misfit, update_skull, update_typical
from .single import Along, Error, update_one
from .waveforms import Probe, misfits, rebuild, rescale

# One widespread field can take the place of several focal sources, and no move splits it again.
# So a chain has none at first.
_NEVER = -1e9


class Schedule(NamedTuple):
    """What each sweep does. A sweep updates every source, and tries some births and deaths."""

    temperature: FloatArray  # The noise's variance: 1 wherever draws are kept.
    log_odds: FloatArray  # Added to the prior's: 0 wherever draws are kept.
    draw: IntArray  # Which draw the sweep gives, or -1.
    n_jumps: IntArray  # The births and deaths that it tries.
    n_focal: int  # The first sweeps, which have no widespread activity.
    n_steps: int  # Of a source's place, in each update.

    def split(self) -> tuple["Schedule", "Schedule"]:
        """Return the sweeps up to the first under the posterior itself, and the others."""
        n = 1 + int(np.argmax((self.temperature == 1) & (self.log_odds == 0)))
        first, others = ([own[part] for own in self[:4]] for part in (np.s_[:n], np.s_[n:]))
        return (
            Schedule._make([*first, self.n_focal, self.n_steps]),
            Schedule._make([*others, self.n_focal - n, self.n_steps]),
        )


class Draws(NamedTuple):
    """The states that were kept, as arrays (n_chains, n_draws, ...)."""

    sources: Records  # (n_slots,)
    shared: Records
    scales: FloatArray  # (n_slots, 2): what gives each part's B unit length
    fields: FloatArray  # (n_slots, 2, r): each part's B m, and its share of the source's e
    waves: FloatArray  # (n_slots, J): the posterior mean, given the fields
    deviance: FloatArray  # zᵀC⁻¹z / σ² + r log σ², summed over the columns


class Work(NamedTuple):
    """Room for the updates' intermediate results."""

    probe: Probe
    target: Target
    moment: Moment
    along: Along
    turned: Along
    error: Error
    joint: Joint
    column: Column
    order: IntArray  # (K,)


def make_work(n_slots: int, n_columns: int, rank: int) -> Work:
    """Allocate the intermediate results of one chain."""
    k, j, r, zeros = n_slots, n_columns, rank, np.zeros
    along = Along(zeros(j), zeros(r), zeros((k, r)), zeros((k, k)))
    return Work(
        Probe(zeros(j), zeros(j), zeros(k), zeros((k, j))),
        Target(zeros(r, "f4"), np.full(r + k + 6, -1, "f4"), zeros((k + 6, r), "f4")),
        Moment(zeros((6, r + k + 6), "f4"), zeros(2), zeros((7, 7))),
        along,
        along._replace(pull=zeros(r), others=zeros((k, r))),
        Error(zeros(r), zeros((k, r)), zeros(k)),
        Joint._make([zeros(k, int), zeros((k, j)), *zeros((3, k, k)), *zeros((3, k, r)), zeros(r)]),
        Column(zeros(j + 1), *zeros((3, r))),
        zeros(k, np.int64),
    )


def make_state(model: Model, n_slots: int, start: Sequence[int] = ()) -> State:
    """Return a state in which the candidates ``start`` are on, and active at all times."""
    (j, r), k, zeros, prior = model.data.shape, n_slots, np.zeros, model.prior
    sources, shared, fields = zeros(k, SOURCE), zeros(1, SHARED), zeros((k, r))
    shared["typical"] = (prior.least_energy + prior.most_energy) / 2
    start = start[:k]
    for slot, n in enumerate(start):
        candidate = model.dictionary.candidates[n]
        block = candidate["mixture"][:, :3] @ model.dictionary.gain[candidate["location"], :, 0]
        fields[slot] = block[0] / (np.linalg.norm(block) or 1)
        energy = np.log(np.exp(prior.least_energy) + np.sum((model.data @ fields[slot]) ** 2))
        sources[slot] = n, -1, model.profiles.shares.max(1).argmin(), energy, 0, np.eye(6)[0]
    waveforms = Waveforms(
        n_on=np.array([len(start)], np.int64),
        data=model.data.copy(),
        squares=np.vecdot(model.data, model.data),
        fields=fields,
        matches=zeros((k, j)),
        mean=zeros((k, j)),
        covariance=zeros((k, k, j)),
    )
    errors = np.array([model.error] * WIDESPREAD + [model.cortex, zeros(r)])
    return State(sources, shared, errors, np.full(j, -0.5 * prior.misfit_spread), waveforms)


@compiled
def _keep(model: Model, state: State, work: Work, draws: Draws, draw: int) -> None:
    waveforms, squares = state.waveforms, work.probe.match
    draws.shared[draw] = state.shared[0]
    misfits(waveforms, squares)
    for j in range(len(squares)):
        log_variance = max(state.misfit[j], 0.0)
        draws.deviance[draw] += squares[j] + model.rank * log_variance
        scale = np.exp(log_variance / 2)
        for k in range(waveforms.n_on[0]):
            draws.waves[draw, k, j] = scale * waveforms.mean[k, j]
    for k in range(waveforms.n_on[0]):
        source = state.sources[k]
        draws.sources[draw, k] = source
        parts, n_parts = draws.fields[draw, k], 1 + (source.two >= 0)
        error = work.column.field
        for side in range(n_parts):
            scale = add_part(model.dictionary, source, side, work.moment.block, parts[side])
            draws.scales[draw, k, side] = scale
        for i in range(len(error)):
            error[i] = waveforms.fields[k, i] - parts[0, i] - parts[1, i]
        for side in range(n_parts):
            add(parts[side], 1 / n_parts, error)


@compiled
def _cool(prior: Prior, state: State, growth: float) -> None:
    """Let the data's log energy grow by so much. The waveforms must then be rebuilt."""
    shared = state.shared[0]
    for j in range(len(state.misfit)):
        rescale(state.waveforms, j, np.exp(growth / 2))
    for k in range(state.waveforms.n_on[0]):
        state.sources[k].energy = max(state.sources[k].energy + growth, prior.least_energy)
    shared.typical = min(max(shared.typical + growth, prior.least_energy), prior.most_energy)


@cached_njit("Compiling the sampler. This takes about half a minute, once.", **OPTIONS)
def _chain(
    rng: Generator, model: Model, schedule: Schedule, state: State, work: Work, draws: Draws
) -> None:
    probe, target, moment, along, turned, error, joint, column, order = work
    candidates, prior, profiles = model.places.candidates, model.prior, model.profiles.shares
    waveforms, shared, temperature = state.waveforms, state.shared[0], np.float64(1)
    for sweep in range(len(schedule.draw)):
        if not sweep or schedule.temperature[sweep] != temperature:
            _cool(prior, state, np.log(temperature / schedule.temperature[sweep]))
            rebuild(waveforms, state.sources, profiles, probe)
            temperature = schedule.temperature[sweep]
        log_odds = prior.log_odds + schedule.log_odds[sweep]
        for _ in range(schedule.n_jumps[sweep]):
            birth_or_death(rng, model, state, log_odds, probe, column, target, moment)
        sources = state.sources[: waveforms.n_on[0]]
        update_typical(rng, candidates, prior, sources, shared)
        if sweep < schedule.n_focal:
            shared.log_kind[WIDESPREAD] = _NEVER
        else:
            update_kinds(rng, candidates, prior, sources, shared)
        update_skull(rng, candidates, prior.skull_spread, sources, shared)
        if prior.misfit_spread > 0:
            update_misfit(rng, prior.misfit_spread, model.rank, waveforms, state.misfit, along.wave)
        if sweep % 2:
            update_all(rng, model, state, schedule.n_steps, joint, target, moment)
            rebuild(waveforms, state.sources, profiles, probe)
        else:
            for k in range(len(sources)):  # In a random order.
                other = below(rng, k + 1)
                order[k] = order[other]
                order[other] = k
            for k in order[: len(sources)]:
                update_one(
                    rng,
                    model,
                    state,
                    k,
                    schedule.n_steps,
                    probe,
                    along,
                    turned,
                    error,
                    target,
                    moment,
                )
        if schedule.draw[sweep] >= 0:
            _keep(model, state, work, draws, schedule.draw[sweep])


def sample(
    models: Sequence[Model],
    schedule: Schedule,
    n_slots: int,
    rngs: Sequence[Generator],
    start: Sequence[int] = (),
    visited: IntArray | None = None,
) -> Draws:
    """Run a chain on each model with its generator, with the candidates ``start`` on.

    The chains often propose the candidates that earlier ones ``visited``, or else those that any of
    them has after cooling. The draws do not depend on the number of threads.
    """
    n_columns, rank = models[0].data.shape
    shape = len(rngs), int(schedule.draw.max()) + 1, n_slots
    draws = Draws(
        sources=np.zeros(shape, SOURCE),
        shared=np.zeros(shape[:2], SHARED),
        scales=np.zeros((*shape, 2)),
        fields=np.zeros((*shape, 2, rank), np.float32),
        waves=np.zeros((*shape, n_columns), np.float32),
        deviance=np.zeros(shape[:2]),
    )
    draws.sources["one"] = draws.sources["two"] = -1

    def arguments(i: int, places: Places, sweeps: Schedule, state: State | None) -> tuple[Any, ...]:
        model, work = models[i]._replace(places=places), make_work(n_slots, n_columns, rank)
        state = state or make_state(model, n_slots, start)
        return rngs[i], model, sweeps, state, work, Draws(*(array[i] for array in draws))

    places, chains = models[0].places, range(len(rngs))
    chain = _chain.specialised(*arguments(0, places, schedule, None))  # Ctrl-C reaches this thread.

    def cool(i: int) -> State:
        chain(*arguments(i, places, cooling, state := make_state(models[i], n_slots, start)))
        return state

    # joblib's workers get their share of the cores through this variable.
    limit = os.environ.get("OMP_NUM_THREADS", "")
    n_threads = min(int(limit) if limit.isdigit() else os.cpu_count() or 1, len(rngs))
    with ThreadPoolExecutor(max(n_threads, 1)) as pool:
        states = dict[int, State]()
        if visited is None:
            cooling, schedule = schedule.split()
            states = dict(enumerate(pool.map(cool, chains)))
            on = np.concatenate([own.sources[: own.waveforms.n_on[0]] for own in states.values()])
            visited = np.r_[on["one"], on["two"][on["two"] >= 0]]
        places = places.favouring(visited)
        list(pool.map(lambda i: chain(*arguments(i, places, schedule, states.get(i))), chains))
    return draws
