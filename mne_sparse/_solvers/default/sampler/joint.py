"""The update of all focal sources, given all waveforms and with all errors integrated out.

So is the moment of the source whose waveform is most alike. Synchronous sources then move together.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ...types import FloatArray, IntArray
from .fields import Moment, Target, draw_moment, log_likelihood, model_field
from .model import WIDESPREAD, Model, State, Waveforms
from .numerics import (
    accepts,
    add,
    assign,
    clear,
    combine,
    compiled,
    diagonalise,
    dot,
    log_bayes_factor,
    normal,
    solve_lower,
)
from .places import move
from .waveforms import condition

_ERROR_STEPS = 3
# The least log factor on the fields' error. Below it, the steps in a source's skull are too coarse.
_EXACT = -4.0


class Joint(NamedTuple):
    """The focal sources, given their waveforms S. Along the axes of SSᵀ their errors are apart."""

    slots: IntArray  # (K,): which they are
    waves: FloatArray  # (K, J), by slot
    gram: FloatArray  # SSᵀ, (K, K)
    values: FloatArray  # (K, K), with its eigenvalues on the diagonal
    axes: FloatArray  # (K, K): its eigenvectors, as rows
    means: FloatArray  # Each source's B m, (K, r)
    misfits: FloatArray  # For each axis, what the means leave of SZᵀ, (K, r)
    kept: FloatArray  # For each axis, the share of that which the errors leave, (K, r)
    vector: FloatArray  # (r,)


@compiled
def _draw_waveforms(rng: Generator, waveforms: Waveforms, out: FloatArray) -> None:
    """Draw all waveforms, which uses up their posterior."""
    for k in range(waveforms.n_on[0]):
        for j in range(out.shape[1]):
            spread = np.sqrt(max(waveforms.covariance[k, k, j], 0.0))
            out[k, j] = waveforms.mean[k, j] + spread * normal(rng)
        condition(waveforms, k, out[k])


@compiled
def _observe(model: Model, state: State, block: FloatArray, out: Joint) -> int:
    """Fill in the sources' products with their waveforms. Return how many are focal."""
    waveforms, waves, candidates, n = state.waveforms, out.waves, model.places.candidates, 0
    for k in range(waveforms.n_on[0]):
        if candidates[state.sources[k].one].kind < WIDESPREAD:  # Other fields stay as they are.
            model_field(model.dictionary, state.sources[k], block, out.means[n])
            assign(waveforms.fields[k], 1.0, out.means[n])
            out.slots[n], n = k, n + 1
    for a in range(n):
        wave = waves[out.slots[a]]
        combine(out.kept[a], wave, waveforms.data, len(wave))
        for k in range(waveforms.n_on[0]):
            add(out.kept[a], -dot(wave, waves[k]), waveforms.fields[k])
        for b in range(n):
            out.gram[a, b] = out.values[a, b] = dot(wave, waves[out.slots[b]])
    diagonalise(out.values, out.axes, n)
    for c in range(n):
        out.values[c, c] = max(out.values[c, c], 0.0)
        combine(out.misfits[c], out.axes[c], out.kept, n)
    return n


@compiled
def _update_error(
    rng: Generator, error: FloatArray, spread: float, joint: Joint, n: int, shared: Any
) -> None:
    """Update the head's factor on the variance of the fields' errors."""
    new, current = shared.log_error, -np.inf
    for _ in range(_ERROR_STEPS + 1):
        excess = new / spread
        score = -3 * np.log1p(2 * excess**2) if excess > 0 else -(excess**2) / 2
        for c in range(n):
            score += log_bayes_factor(error, np.exp(new), joint.values[c, c], joint.misfits[c])
        if new > _EXACT and accepts(rng, score - current):
            shared.log_error, current = new, score
        new = shared.log_error + min(0.6, spread) * normal(rng)


@compiled
def _set_mean(joint: Joint, n: int, a: int, mean: FloatArray, factor: float) -> None:
    """Set source a's mean to a multiple of another, and keep the misfits true."""
    for c in range(n):
        weight = joint.values[c, c] * joint.axes[c, a]
        for i in range(len(mean)):
            joint.misfits[c, i] += weight * (joint.means[a, i] - factor * mean[i])
    assign(joint.means[a], factor, mean)


@compiled
def _precision(joint: Joint, n: int, a: int, b: int, out: FloatArray) -> None:
    """Write the entry for the means a and b of the precision that each of their rows has."""
    clear(out)
    for c in range(n):
        add(out, joint.values[c, c] * joint.axes[c, a] * joint.axes[c, b], joint.kept[c])


@compiled
def _given_the_rest(joint: Joint, n: int, a: int, out: Target) -> None:
    """Write the likelihood of the mean a, which is zero, given the other means."""
    _precision(joint, n, a, a, joint.vector)
    assign(out.weights[: len(out.linear)], 1.0, joint.vector)
    clear(joint.vector)
    for c in range(n):
        weight = joint.axes[c, a]
        for i in range(len(out.linear)):
            joint.vector[i] += weight * joint.kept[c, i] * joint.misfits[c, i]
    assign(out.linear, 1.0, joint.vector)


@compiled
def _most_alike(rng: Generator, gram: FloatArray, n: int, a: int) -> int:
    """Draw another source, rather one whose waveform is like that of a."""
    other, best = a, -1.0
    for b in range(n):
        likeness = gram[a, b] ** 2 / gram[b, b] * rng.random()
        if b != a and likeness > best:
            other, best = b, likeness
    return other


@compiled
def update_all(
    rng: Generator,
    model: Model,
    state: State,
    n_steps: int,
    joint: Joint,
    target: Target,
    moment: Moment,
) -> None:
    """Update the head's error, the places and the fields. The waveforms must then be rebuilt."""
    dictionary, shared, spread = model.dictionary, state.shared[0], model.prior.skull_spread
    _draw_waveforms(rng, state.waveforms, joint.waves)
    n, vector, none = _observe(model, state, moment.block, joint), joint.vector, np.int64(0)
    _update_error(rng, model.error, model.prior.error_spread, joint, n, shared)
    for kind in range(WIDESPREAD):
        assign(state.errors[kind], np.exp(shared.log_error), model.error)
    error = state.errors[0]
    for c in range(n):
        for i in range(len(error)):
            joint.kept[c, i] = 1 / (1 + joint.values[c, c] * error[i])

    for a in range(n if n > 1 else 0):
        b = _most_alike(rng, joint.gram, n, a)
        k, other = joint.slots[a], state.sources[joint.slots[b]]
        source, size = state.sources[k], 3 if other.two < 0 else 6
        _set_mean(joint, n, a, vector, 0.0)
        _set_mean(joint, n, b, vector, 0.0)
        _given_the_rest(joint, n, b, target)
        log_likelihood(dictionary, other.one, other.two, other.skull, target, none, moment)
        _precision(joint, n, a, b, vector)
        for row in range(size):
            scale = moment.scales[row // 3]
            for i in range(len(vector)):
                target.others[row, i] = scale * moment.block[row, i] * vector[i]
        solve_lower(moment.root, target.others, size)
        _given_the_rest(joint, n, a, target)
        for row in range(size):
            add(target.linear, -moment.root[size, row], target.others[row])
        move(
            rng, dictionary, model.places, shared, spread, source, k, target, size, n_steps, moment
        )
        model_field(dictionary, source, moment.block, vector)
        _set_mean(joint, n, a, vector, 1.0)
        _given_the_rest(joint, n, b, target)
        draw_moment(rng, dictionary, other, target, none, moment)
        model_field(dictionary, other, moment.block, vector)
        _set_mean(joint, n, b, vector, 1.0)

    for a in range(n):
        assign(state.waveforms.fields[joint.slots[a]], 1.0, joint.means[a])
    for c in range(n):  # The errors, along the axes.
        for i in range(len(vector)):
            variance = error[i] * joint.kept[c, i]
            vector[i] = variance * joint.misfits[c, i] + np.sqrt(variance) * normal(rng)
        for a in range(n):
            add(state.waveforms.fields[joint.slots[a]], joint.axes[c, a], vector)
