"""Births and deaths of sources, as reversible jumps.

A birth draws a column with much misfit, tries several candidates on that column alone, draws the
moment or the widespread field from its posterior there and the error from its prior, and tries
several profiles and energies on all columns. A death weighs the same proposal, with the source's
own among the tries.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ...types import FloatArray
from .fields import Moment, Target, draw_moment, log_likelihood, model_field
from .model import WIDESPREAD, Model, State, Waveforms
from .numerics import (
    accepts,
    add,
    assign,
    below,
    combine,
    compiled,
    dot,
    log_bayes_factor,
    margin,
    multiply,
    normal,
    pick,
)
from .places import draw_jump, log_energy_prior, log_place_prior
from .waveforms import Probe, evidence, insert, misfits, open_slot, probe_new, rebuild, take_out

_PLACES, _TIMINGS = 24, 10
# The log energies that are tried: their offset from the column's, and their spread.
_OFFSET, _SPREAD = 0.8, 1.0


class Column(NamedTuple):
    """The column on which a birth is proposed."""

    odds: FloatArray  # The running sum of the odds with which each is drawn, (J + 1,)
    pull: FloatArray  # What the sources leave of it, times the root of that power, (r,)
    turned: FloatArray  # That, along the axes of a widespread field
    field: FloatArray  # (r,), for any field


@compiled
def _set_odds(waveforms: Waveforms, rank: int, odds: FloatArray) -> None:
    misfits(waveforms, odds[1:])
    for j in range(1, len(odds)):
        odds[j] = odds[j - 1] + max(odds[j] - rank, 0.0) + np.sqrt(rank) / 4


@compiled
def _set_target(waveforms: Waveforms, rank: int, j: int, pull: FloatArray, out: Target) -> float:
    """Write the likelihood of a field that gives what is left of column j. Return that power."""
    assign(pull, 1.0, waveforms.data[j])
    for k in range(waveforms.n_on[0]):
        add(pull, -waveforms.mean[k, j], waveforms.fields[k])
    power = max(dot(pull, pull) - rank, 12.0)
    for i in range(len(pull)):
        pull[i] *= np.sqrt(power)
        out.weights[i], out.linear[i] = power, pull[i]
    return power


@compiled
def _try_places(
    rng: Generator,
    model: Model,
    state: State,
    k: int,
    is_birth: bool,
    n_tries: int,
    power: float,
    turned: FloatArray,
    target: Target,
    moment: Moment,
) -> float:
    """Return the log mean weight of the candidates tried. A birth takes one of them."""
    source, places, summed = state.sources[k], model.places, -np.inf
    alone, none = np.int64(0), np.int64(-1)
    for attempt in range(n_tries):
        n = draw_jump(rng, places) if attempt or is_birth else source.one
        weight = log_place_prior(places, state.shared[0], k, n, none)
        if weight == -np.inf:
            continue
        if n == model.widespread:
            weight += log_bayes_factor(model.cortex, 1.0, power, turned)
        else:
            weight += log_likelihood(model.dictionary, n, none, source.skull, target, alone, moment)
        weight -= places.log_jump[n]
        summed = np.logaddexp(summed, weight)
        if is_birth and accepts(rng, weight - summed):
            source.one, source.two = n, -1
    return summed - np.log(_PLACES)


@compiled
def _try_timings(
    rng: Generator,
    model: Model,
    state: State,
    k: int,
    is_birth: bool,
    n_tries: int,
    power: float,
    j: int,
    probe: Probe,
) -> float:
    """Return the log mean weight of the profiles and energies tried. A birth takes one of them."""
    source, profiles, typical = state.sources[k], model.profiles, state.shared[0].typical
    summed, middle, none = -np.inf, np.log(power) + _OFFSET, np.int64(-1)
    for attempt in range(n_tries):
        profile, energy = source.profile, source.energy
        if attempt or is_birth:
            profile = pick(rng, profiles.profiles_of[j], 0, len(profiles.shares))
            energy = middle + _SPREAD * normal(rng)
        if energy < model.prior.least_energy:
            continue
        weight = evidence(probe, profiles.shares[profile], energy)
        weight += log_energy_prior(model.places.candidates, source.one, none, energy - typical)
        weight += ((energy - middle) / _SPREAD) ** 2 / 2 + np.log(_SPREAD * np.sqrt(2 * np.pi))
        summed = np.logaddexp(summed, weight)
        if is_birth and accepts(rng, weight - summed):
            source.profile, source.energy = profile, energy
    return summed - np.log(_TIMINGS)


@compiled
def _draw_widespread(
    rng: Generator, model: Model, power: float, turned: FloatArray, out: FloatArray
) -> None:
    """Draw a widespread field from its posterior on one column. ``turned`` is overwritten."""
    for i in range(len(turned)):
        variance = model.cortex[i] / (1 + power * model.cortex[i])
        turned[i] = variance * turned[i] + np.sqrt(variance) * normal(rng)
    combine(out, turned, model.cortex_axes, len(turned))


@compiled
def birth_or_death(
    rng: Generator,
    model: Model,
    state: State,
    log_odds: float,
    probe: Probe,
    column: Column,
    target: Target,
    moment: Moment,
) -> None:
    """Try to add a source or to remove one, given the prior ``log_odds`` of one more."""
    waveforms, sources, profiles = state.waveforms, state.sources, model.profiles
    n, n_fixed, is_birth = waveforms.n_on[0], len(model.places.allowed) - 1, rng.random() < 0.5
    if n == (len(sources) if is_birth else n_fixed):
        return
    k = open_slot(waveforms) if is_birth else n_fixed + below(rng, n - n_fixed)
    source, (odds, pull, turned, field) = sources[k], column
    if is_birth:
        source.skull = state.shared[0].skull + model.prior.skull_spread * normal(rng)
    elif source.two >= 0:  # Pairs are born as one part.
        return
    else:
        take_out(waveforms, k, probe)
    _set_odds(waveforms, model.rank, odds)
    j = pick(rng, odds if is_birth else profiles.columns_of[source.profile], 0, len(odds) - 1)
    power = _set_target(waveforms, model.rank, j, pull, target)
    multiply(turned, model.cortex_axes, pull)
    limit = np.log((odds[j + 1] - odds[j]) / odds[-1] / profiles.profiles_of[j, -1]) - log_odds
    limit += -margin(rng) if is_birth else margin(rng)  # Above it, the source is on.

    # More tries only add weight, so its own alone keep a clear source from dying.
    for is_whole in range(is_birth, 2):
        n_places, n_timings = (_PLACES, _TIMINGS) if is_whole else (1, 1)
        ratio = _try_places(rng, model, state, k, is_birth, n_places, power, turned, target, moment)
        if ratio == -np.inf:
            break
        kind = model.places.candidates[source.one].kind
        if is_birth:
            draw_moment(rng, model.dictionary, source, target, np.int64(0), moment)
        model_field(model.dictionary, source, moment.block, field)
        if is_birth:
            if kind == WIDESPREAD:
                _draw_widespread(rng, model, power, turned, waveforms.fields[k])
            else:
                for i in range(len(field)):
                    waveforms.fields[k, i] = field[i] + np.sqrt(state.errors[kind, i]) * normal(rng)
            probe_new(waveforms, k, probe)
        drawn = waveforms.fields[k] if kind == WIDESPREAD else field
        match = dot(drawn, pull)  # A field and its negative are one.
        ratio -= np.logaddexp(match, -match) - np.log(2) - power * dot(drawn, drawn) / 2
        ratio += _try_timings(rng, model, state, k, is_birth, n_timings, power, j, probe)
        if ratio > limit:
            insert(waveforms, k, probe, profiles.shares[source.profile], source.energy)
            return
    waveforms.n_on[0] -= 1
    last = waveforms.n_on[0]
    if k < last:
        sources[k] = sources[last]
        assign(waveforms.fields[k], 1.0, waveforms.fields[last])
        rebuild(waveforms, sources, profiles.shares, probe)
