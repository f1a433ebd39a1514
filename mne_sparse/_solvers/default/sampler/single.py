"""The update of one source, given the others' fields and with their waveforms integrated out."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ...types import FloatArray
from .fields import Moment, Target, log_likelihood, model_field
from .model import WIDESPREAD, Dictionary, Model, Profiles, Records, State, Waveforms
from .numerics import (
    accepts,
    add,
    assign,
    cholesky,
    clear,
    combine,
    compiled,
    dot,
    log_bayes_factor,
    margin,
    multiply,
    normal,
    pick,
    solve_lower,
)
from .places import draw_anywhere, log_anywhere, log_energy_prior, log_place_prior, move
from .waveforms import Probe, evidence, insert, probe_new, take_out

# The steps in a source's profile and energy, and the places that are tried for a widespread field.
_TIMING_STEPS, _TRIES = 6, 32
# The spread of the proposals for the log scale of a waveform.
_SCALE_STEP = 0.25


class Along(NamedTuple):
    """Given its waveform w, a field a has the likelihood exp(yᵀa - aᵀ(wᵀw I - VᵀV)a / 2)."""

    wave: FloatArray  # w, (J,)
    pull: FloatArray  # y, (r,)
    others: FloatArray  # V, (K, r)
    square: FloatArray  # (K, K), for any Cholesky factor


class Error(NamedTuple):
    """The posterior of a field's error e, given B m: see :func:`_draw_field`."""

    kept: FloatArray  # The share of B m that stays in a, (r,)
    others: FloatArray  # U of the target, (K, r)
    offsets: FloatArray  # (K,)


@compiled
def _update_timing(
    rng: Generator,
    profiles: Profiles,
    candidates: Records,
    least: float,
    typical: float,
    probe: Probe,
    source: Any,
) -> None:
    """Update the profile and the energy of a source that was probed."""
    profile, energy, current = source.profile, source.energy, -np.inf
    for step in range(_TIMING_STEPS + 1):
        if step % 3:  # A profile that shares a column with this one.
            column = pick(rng, profiles.columns_of[profile], 0, len(probe.match))
            profile = pick(rng, profiles.profiles_of[column], 0, len(profiles.shares))
        if step:
            energy += (0.3 if step % 3 else 0.8) * normal(rng)
        if energy >= least:
            score = log_energy_prior(candidates, source.one, source.two, energy - typical)
            score += evidence(probe, profiles.shares[profile], energy)
            if accepts(rng, score - current):
                source.profile, source.energy, current = profile, energy, score
        profile, energy = source.profile, source.energy


@compiled
def along_waveform(waveforms: Waveforms, out: Along) -> None:
    """Write the likelihood of the field of a source that is out, given ``out.wave``."""
    n, (wave, pull, others, square) = waveforms.n_on[0], out
    combine(pull, wave, waveforms.data, len(wave))
    for a in range(n):
        add(pull, -dot(waveforms.mean[a], wave), waveforms.fields[a])
        for b in range(a + 1):
            total = 0.0
            for j in range(len(wave)):
                total += wave[j] * wave[j] * waveforms.covariance[a, b, j]
            square[a, b] = total
    cholesky(square, n, n)
    for a in range(n):
        clear(others[a])
        for b in range(a, n):
            add(others[a], square[b, a], waveforms.fields[b])


@compiled
def _on_axes(axes: FloatArray, along: Along, n: int, out: Along) -> None:
    """Write a field's likelihood in other coordinates. The two share their waveform."""
    multiply(out.pull, axes, along.pull)
    for a in range(n):
        multiply(out.others[a], axes, along.others[a])


@compiled
def without_error(
    along: Along, n: int, variance: FloatArray, scale: float, error: Error, target: Target
) -> float:
    """Integrate out a field's error of this ``variance``, for the waveform times ``scale``.

    Write its posterior, and the likelihood of B m. Return the log likelihood of B m = 0.
    """
    (wave, pull, others, square), (kept, turned, offsets) = along, error
    energy, rank = dot(wave, wave), len(pull)
    power = scale**2 * energy
    total = log_bayes_factor(variance, scale**2, energy, pull)
    for i in range(rank):
        kept[i] = 1 / (1 + power * variance[i])
        target.weights[i] = power * kept[i]
    for a in range(n):
        for i in range(rank):
            turned[a, i] = scale * kept[i] * others[a, i]
        for b in range(a + 1):
            value = 0.0
            for i in range(rank):
                value += turned[a, i] * variance[i] * others[b, i]
            square[a, b] = (a == b) - scale * value
    total -= np.log(cholesky(square, n, n))
    solve_lower(square, turned, n)
    for i in range(rank):
        target.linear[i] = scale * kept[i] * pull[i]
    for a in range(n):
        value = 0.0
        for i in range(rank):
            value += scale * turned[a, i] * variance[i] * pull[i]
        offsets[a], total = value, total + value**2 / 2
        add(target.linear, value, turned[a])
        assign(target.others[a], 1.0, turned[a])
    return total


@compiled
def _draw_field(
    rng: Generator,
    pull: FloatArray,
    n: int,
    variance: FloatArray,
    scale: float,
    error: Error,
    field: FloatArray,
) -> None:
    """Add an error from its posterior to the ``field`` B m."""
    kept, turned, offsets = error
    for a in range(n):
        offsets[a] += dot(turned[a], field) + normal(rng)
    for i in range(len(field)):
        field[i] = kept[i] * (field[i] + scale * variance[i] * pull[i])
        field[i] += np.sqrt(kept[i] * variance[i]) * normal(rng)
    for a in range(n):
        factor = offsets[a]
        for i in range(len(field)):
            field[i] += factor * variance[i] * turned[a, i]


@compiled
def _best_channel(dictionary: Dictionary, first: int, pull: FloatArray) -> int:
    """Return the single channel that best matches the data along a waveform, or -1."""
    best, top = -1, 0.0
    for n in range(first, len(dictionary.candidates)):
        match = abs(dot(pull, dictionary.gain[dictionary.candidates[n].location, 0, 0]))
        if match > top:
            best, top = n, match
    return best


@compiled
def _swap(
    rng: Generator,
    model: Model,
    state: State,
    k: int,
    along: Along,
    turned: Along,
    error: Error,
    target: Target,
    moment: Moment,
) -> None:
    """Try a channel or widespread activity in place of a focal source, or the reverse.

    The focal source's likelihood is a mean over several tries, with its own place among them.
    """
    dictionary, places, candidates = model.dictionary, model.places, model.places.candidates
    source, shared, n = state.sources[k], state.shared[0], state.waveforms.n_on[0]
    other, none, excess = model.widespread, np.int64(-1), source.energy - shared.typical
    if rng.random() < 0.25:
        other = _best_channel(dictionary, other + 1, along.pull)
    is_focal = candidates[source.one].kind < WIDESPREAD
    if other < 0 or not (is_focal or source.one == other):
        return
    own = turned if other == model.widespread else along
    limit = without_error(own, n, state.errors[candidates[other].kind], 1.0, error, target)
    limit += log_likelihood(dictionary, other, none, source.skull, target, n, moment)
    limit += log_place_prior(places, shared, k, other, none)
    limit += log_energy_prior(candidates, other, none, excess)
    limit -= without_error(along, n, state.errors[0], 1.0, error, target) - np.log(_TRIES)
    limit += margin(rng) if is_focal else -margin(rng)  # Above it, the source is focal.
    summed, chosen = -np.inf, (other, none)
    for attempt in range(_TRIES):
        one, two = source.one, source.two
        if attempt or not is_focal:
            one, two = draw_anywhere(rng, places)
        if not 0 <= one < model.widespread:
            continue
        weight = log_place_prior(places, shared, k, one, two)
        if weight == -np.inf:
            continue
        weight += log_energy_prior(candidates, one, two, excess) - log_anywhere(places, one, two)
        weight += log_likelihood(dictionary, one, two, source.skull, target, n, moment)
        summed = np.logaddexp(summed, weight)
        if is_focal and summed > limit:
            return
        if accepts(rng, weight - summed):
            chosen = one, two
    source.one, source.two = chosen if summed > limit else (other, none)


@compiled
def update_one(
    rng: Generator,
    model: Model,
    state: State,
    k: int,
    n_steps: int,
    probe: Probe,
    along: Along,
    turned: Along,
    error: Error,
    target: Target,
    moment: Moment,
) -> None:
    """Update source k's timing, kind, scale, place and field. The last arguments are scratch."""
    dictionary, candidates, prior = model.dictionary, model.places.candidates, model.prior
    waveforms, source, shared = state.waveforms, state.sources[k], state.shared[0]
    n, least = waveforms.n_on[0], prior.least_energy
    take_out(waveforms, k, probe)
    _update_timing(rng, model.profiles, candidates, least, shared.typical, probe, source)
    profile, energy = model.profiles.shares[source.profile], np.exp(source.energy)
    for j in range(len(profile)):
        doubt = energy * profile[j] / (1 + energy * profile[j] * probe.room[j])
        along.wave[j] = doubt * probe.match[j] + np.sqrt(doubt) * normal(rng)
    along_waveform(waveforms, along)
    _on_axes(model.cortex_axes, along, n, turned)
    _swap(rng, model, state, k, along, turned, error, target, moment)

    # The waveform's size is traded against the field's, which sets the field's relative error.
    one, two, kind = source.one, source.two, candidates[source.one].kind
    variance, change, ratio, scale = state.errors[kind], _SCALE_STEP * normal(rng), 0.0, 1.0
    own = turned if kind == WIDESPREAD else along
    for sign, step in ((1, change), (-1, 0.0)):
        score = without_error(own, n, variance, np.exp(step), error, target)
        score += log_likelihood(dictionary, one, two, source.skull, target, n, moment)
        score += log_energy_prior(candidates, one, two, source.energy + 2 * step - shared.typical)
        ratio += sign * score
    if source.energy + 2 * change >= least and accepts(rng, ratio):
        source.energy, scale = source.energy + 2 * change, np.exp(change)
        without_error(own, n, variance, scale, error, target)

    spread, n_steps = prior.skull_spread, n_steps * (kind < WIDESPREAD)
    move(rng, dictionary, model.places, shared, spread, source, k, target, n, n_steps, moment)
    model_field(dictionary, source, moment.block, waveforms.fields[k])
    _draw_field(rng, own.pull, n, variance, scale, error, waveforms.fields[k])
    if kind == WIDESPREAD:
        assign(own.pull, 1.0, waveforms.fields[k])
        combine(waveforms.fields[k], own.pull, model.cortex_axes, len(variance))
    probe_new(waveforms, k, probe)
    insert(waveforms, k, probe, profile, source.energy)
