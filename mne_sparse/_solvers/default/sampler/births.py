"""Births and deaths of sources, as reversible jumps.

A birth draws a column with much residual, tries several candidates on that column alone, draws
the moment or the widespread field from its posterior there and the error from its prior, and tries
several profiles and energies on all columns. A death weighs the same proposal, with the source's
own among the tries.
"""

import numpy as np

from ...types import FloatArray
from .places import (
    draw_moment,
    draw_skull,
    log_energy_prior,
    log_kind_prior,
    log_likelihood,
    model_field,
)
from .state import Model, Places, State, Work, accepts, compiled, dot, error_row, is_allowed, pick
from .waveforms import evidence, grow, insert, match_data, probe, rebuild, remove

_PLACES, _TIMINGS = 24, 10
# The log energies that are tried: their offset from the column's, and their spread.
_OFFSET, _SPREAD = 0.8, 1.0


@compiled
def _column_weights(state: State, work: Work, rank: int) -> None:
    """Set ``work.odds`` to the running sum of the odds with which each column is drawn."""
    data, n, left = state.data, state.n_on[0], work.field
    weights = work.odds
    for j in range(len(data)):
        _residual(state, j, n, left)
        excess = max(dot(left, left) - rank, 0.0)
        weights[j + 1] = weights[j] + excess + np.sqrt(rank) / 4


@compiled
def _residual(state: State, column: int, n: int, out: FloatArray) -> None:
    data, maps = state.data, state.maps
    for i in range(len(out)):
        out[i] = data[column, i]
    for a in range(n):
        factor = state.mean[a, column]
        for i in range(len(out)):
            out[i] -= factor * maps[a, i]


@compiled
def _log_widespread(cortex: FloatArray, residual: FloatArray, power: float) -> float:
    """Return the log Bayes factor of a widespread field in one column, at a given power."""
    total = 0.0
    for i in range(len(cortex)):
        variance = power * cortex[i]
        total += residual[i] ** 2 * variance / (1 + variance) - np.log1p(variance)
    return total / 2


@compiled
def _log_ratio(
    model: Model, places: Places, state: State, work: Work, k: int, is_birth: bool
) -> float:
    """Return the log ratio of a birth of source k, which is out. If it ``is_birth``, draw it."""
    _column_weights(state, work, model.rank)
    weights, n_columns = work.odds, len(work.match)
    column = pick(weights if is_birth else model.columns_of[state.profile[k]], 0, n_columns)
    total = np.log(model.profiles_of[column, -1] * weights[-1])
    total -= np.log(weights[column + 1] - weights[column])
    _residual(state, column, state.n_on[0], work.pull)
    power = max(dot(work.pull, work.pull) - model.rank, 12.0)
    for i in range(len(work.pull)):
        work.weights[i], work.probes[0, i] = power, np.sqrt(power) * work.pull[i]

    summed, alone, none = -np.inf, np.int64(1), np.int64(-1)
    for attempt in range(_PLACES):
        n = pick(places.jumps, 0, len(model.disc)) if attempt or is_birth else state.parts[k, 0]
        if not is_allowed(model, k, n, none):
            continue
        if n == model.widespread:
            weight = _log_widespread(model.cortex, work.pull, power)
        else:
            weight = log_likelihood(model, state.skull[k], work, alone, n, none)
        weight += places.log_prior[n] + log_kind_prior(model, state, n) - places.log_jump[n]
        summed = np.logaddexp(summed, weight)
        if is_birth and accepts(weight - summed):
            state.parts[k, 0], state.parts[k, 1] = n, -1
    if summed == -np.inf:
        return summed
    total += summed - np.log(_PLACES)
    is_widespread = state.parts[k, 0] == model.widespread
    if is_birth:
        log_likelihood(model, state.skull[k], work, alone, state.parts[k, 0], none)
        draw_moment(model, state, work, k)
        error = state.errors[error_row(model, state.parts[k, 0])]
        for i in range(len(work.field)):
            variance = error[i] / (1 + is_widespread * power * error[i])
            mean = variance * np.sqrt(power) * work.pull[i] if is_widespread else work.field[i]
            state.maps[k, i] = mean + np.sqrt(variance) * np.random.standard_normal()
        match_data(state, k)
    model_field(model, state, work, k, work.field)
    for i in range(len(work.field) * is_widespread):
        work.field[i] = state.maps[k, i]
    match = np.sqrt(power) * dot(work.field, work.pull)  # A field and its negative are one.
    total -= np.logaddexp(match, -match) - np.log(2) - power * dot(work.field, work.field) / 2

    probe(state, work, k)
    summed, middle = -np.inf, np.log(power) + _OFFSET
    for attempt in range(_TIMINGS):
        profile, energy = state.profile[k], state.energy[k]
        if attempt or is_birth:
            profile = pick(model.profiles_of[column], 0, len(model.profiles))
            energy = middle + _SPREAD * np.random.standard_normal()
        if energy < model.least_energy:
            continue
        weight = evidence(work, model.profiles[profile], energy)
        weight += log_energy_prior(model, state.parts[k, 0], none, energy - state.typical[0])
        weight += ((energy - middle) / _SPREAD) ** 2 / 2 + np.log(_SPREAD * np.sqrt(2 * np.pi))
        summed = np.logaddexp(summed, weight)
        if is_birth and accepts(weight - summed):
            state.profile[k], state.energy[k] = profile, energy
    return total + summed - np.log(_TIMINGS)


@compiled
def birth_or_death(model: Model, places: Places, state: State, work: Work, log_odds: float) -> None:
    """Try to add a source or to remove one, given the prior ``log_odds`` of one more."""
    n, is_birth = state.n_on[0], np.random.random() < 0.5
    n_fixed = len(model.allowed) - 1
    if n == (len(state.energy) if is_birth else n_fixed):
        return
    if is_birth:
        k = grow(state)
        state.skull[k] = draw_skull(model, state)
    else:
        k = n_fixed + np.int64(np.random.random() * (n - n_fixed))
        if state.parts[k, 1] >= 0:  # Pairs are born as one part.
            return
        remove(state, work, k)
    ratio = _log_ratio(model, places, state, work, k, is_birth) + log_odds
    if accepts(ratio if is_birth else -ratio) == is_birth:
        insert(model, state, work, k)
        return
    state.n_on[0] -= 1
    last = state.n_on[0]
    if k < last:
        state.profile[k], state.energy[k] = state.profile[last], state.energy[last]
        state.skull[k] = state.skull[last]
        for a in range(6):
            state.parts[k, a // 3], state.moments[k, a] = (
                state.parts[last, a // 3],
                state.moments[last, a],
            )
        for i in range(state.maps.shape[1]):
            state.maps[k, i] = state.maps[last, i]
        rebuild(model, state, work)
