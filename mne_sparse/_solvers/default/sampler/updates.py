"""Updates of the sources that are on. Each integrates out what would hold the others in place."""

import numpy as np

from ...types import FloatArray
from .places import (
    draw_anywhere,
    draw_moment,
    log_anywhere,
    log_energy_prior,
    log_likelihood,
    log_source_prior,
    model_field,
    move,
)
from .state import (
    Model,
    Places,
    State,
    Work,
    accepts,
    cholesky,
    compiled,
    diagonalise,
    dot,
    error_row,
    pick,
    solve_lower,
)
from .waveforms import condition, evidence, insert, match_data, probe, rebuild, remove

_TIMING_STEPS = 6
# The places that are tried for a widespread field, and the steps in the head's error.
_TRIES, _ERROR_STEPS = 32, 3
# The least log factor on that error. Below it, the steps in a source's skull are too coarse.
_EXACT = -4.0


@compiled
def _log_energy(model: Model, state: State, k: int, energy: float) -> float:
    if energy < model.least_energy:
        return -np.inf
    return log_energy_prior(model, state.parts[k, 0], state.parts[k, 1], energy - state.typical[0])


@compiled
def _update_timing(model: Model, state: State, work: Work, k: int) -> None:
    """Update the profile and the energy of the source that was probed."""
    profile, energy, current = state.profile[k], state.energy[k], -np.inf
    for step in range(_TIMING_STEPS + 1):
        if step % 3:  # A profile that shares a column with this one.
            column = pick(model.columns_of[profile], 0, len(work.match))
            profile = pick(model.profiles_of[column], 0, len(model.profiles))
        if step:
            energy += (0.3 if step % 3 else 0.8) * np.random.standard_normal()
        score = _log_energy(model, state, k, energy)
        score += evidence(work, model.profiles[profile], energy)
        if accepts(score - current):
            state.profile[k], state.energy[k], current = profile, energy, score
        profile, energy = state.profile[k], state.energy[k]


@compiled
def _along_waveform(state: State, work: Work) -> None:
    """Given a waveform w, a field's likelihood has the precision wᵀw I - VᵀV and a linear term.

    They are left in ``work.others`` and ``work.pull``.
    """
    n, wave, pull, square = state.n_on[0], work.wave, work.pull, work.square
    data, maps, covariance, others = state.data, state.maps, state.covariance, work.others
    for i in range(len(pull)):
        pull[i] = 0
    for j in range(len(wave)):
        factor = wave[j]
        for i in range(len(pull)):
            pull[i] += factor * data[j, i]
    for a in range(n):
        factor = dot(state.mean[a], wave)
        for i in range(len(pull)):
            pull[i] -= factor * maps[a, i]
        for b in range(a + 1):
            total = 0.0
            for j in range(len(wave)):
                total += wave[j] * wave[j] * covariance[a, b, j]
            square[a, b] = total
    cholesky(square, n)
    for a in range(n):
        for i in range(len(pull)):
            others[a, i] = 0
        for b in range(a, n):
            factor = square[b, a]
            for i in range(len(pull)):
                others[a, i] += factor * maps[b, i]


@compiled
def _without_error(error: FloatArray, work: Work, n: int, scale: float) -> float:
    """Integrate out the field's error, for the waveform times ``scale``.

    Set the weights and the probes, and return the log likelihood of the field μ = 0.
    """
    power, pull, rank = scale**2 * dot(work.wave, work.wave), work.pull, len(error)
    square, turned, others, field = work.square, work.turned, work.others, work.field
    total, product = 0.0, 1.0
    for i in range(rank):
        field[i] = scale / (1 + power * error[i])
        work.weights[i] = power * field[i] / scale
        total += scale * error[i] * field[i] * pull[i] ** 2
    for i in range(rank):
        product *= 1 + power * error[i]
        if i % 16 == 15 or i == rank - 1:
            total, product = total - np.log(product), 1.0
    for a in range(n):
        for i in range(rank):
            turned[a, i] = others[a, i] * field[i]
        for b in range(a + 1):
            value = 0.0
            for i in range(rank):
                value += turned[a, i] * error[i] * others[b, i]
            square[a, b] = (a == b) - scale * value
    total -= 2 * cholesky(square, n)
    solve_lower(square, turned, n)
    for i in range(rank):
        field[i] *= pull[i]
    for a in range(n):
        value = 0.0
        for i in range(rank):
            value += scale * turned[a, i] * error[i] * pull[i]
        work.vector[a], total = value, total + value**2
        for i in range(rank):
            field[i] += value * turned[a, i]
            work.probes[a + 1, i] = turned[a, i]
    for i in range(rank):
        work.probes[0, i] = field[i]
    return total / 2


@compiled
def _update_scale(
    model: Model, error: FloatArray, state: State, work: Work, k: int, spread: float
) -> float:
    """Trade the waveform's size against the field's, which sets the field's relative error."""
    n, one, two = state.n_on[0], state.parts[k, 0], state.parts[k, 1]
    change, score = spread * np.random.standard_normal(), 0.0
    for sign, step in ((1, change), (-1, 0.0)):
        value = _without_error(error, work, n, np.exp(step))
        value += log_likelihood(model, state.skull[k], work, n + 1, one, two)
        score += sign * (value + _log_energy(model, state, k, state.energy[k] + 2 * step))
    if not accepts(score):
        return 1.0
    state.energy[k] += 2 * change
    _without_error(error, work, n, np.exp(change))
    return np.exp(change)


@compiled
def _best_channel(model: Model, work: Work) -> int:
    """Return the single channel that best matches the data along the waveform, or -1."""
    best, top = -1, 0.0
    for n in range(model.widespread + 1, len(model.disc)):
        match = abs(dot(model.gain[model.location[n], 0, 0], work.pull))
        if match > top:
            best, top = n, match
    return best


@compiled
def _swap(model: Model, places: Places, state: State, work: Work, k: int, other: int) -> None:
    """Try ``other``, a channel or widespread activity, in place of a focal source, or the reverse.

    The focal source's likelihood is a mean over several tries, with its own place among them.
    """
    one, two, none = state.parts[k, 0], state.parts[k, 1], np.int64(-1)
    is_focal, n = one < model.widespread, state.n_on[0]
    if other < 0 or not (is_focal or one == other):
        return
    score = _without_error(state.errors[error_row(model, other)], work, n, 1.0)
    score += log_likelihood(model, state.skull[k], work, n + 1, other, none)
    score += log_source_prior(model, places, state, k, other, none)
    score -= _without_error(state.errors[0], work, n, 1.0) - np.log(_TRIES)
    margin = -np.log(np.random.random())
    limit = score + margin if is_focal else score - margin  # Above it, the source is focal.
    summed, new, partner = -np.inf, one, two
    for attempt in range(_TRIES):
        if attempt or not is_focal:
            new, partner = draw_anywhere(places)
        if not 0 <= new < model.widespread:
            continue
        weight = log_source_prior(model, places, state, k, new, partner)
        if weight == -np.inf:
            continue
        weight += log_likelihood(model, state.skull[k], work, n + 1, new, partner)
        weight -= log_anywhere(places, new, partner)
        summed = np.logaddexp(summed, weight)
        if is_focal and summed > limit:
            return
        if accepts(weight - summed):
            one, two = new, partner
    if summed <= limit:
        one, two = other, none
    state.parts[k, 0], state.parts[k, 1] = one, two


@compiled
def update_one(
    model: Model,
    places: Places,
    state: State,
    work: Work,
    k: int,
    n_steps: int,
    spread: float,
) -> None:
    """Update source k given the others' fields, with their waveforms integrated out."""
    n, wave, field = state.n_on[0], work.wave, work.field
    remove(state, work, k)
    probe(state, work, k)
    _update_timing(model, state, work, k)
    profile, energy = model.profiles[state.profile[k]], np.exp(state.energy[k])
    for j in range(len(wave)):
        variance = 1 / (1 / (energy * profile[j]) + work.room[j])
        wave[j] = variance * work.match[j] + np.sqrt(variance) * np.random.standard_normal()
    _along_waveform(state, work)
    other = _best_channel(model, work) if np.random.random() < 0.25 else model.widespread
    _swap(model, places, state, work, k, other)
    error = state.errors[error_row(model, state.parts[k, 0])]
    scale = _update_scale(model, error, state, work, k, spread)
    move(model, places, state, work, k, n + 1, n_steps * (state.parts[k, 0] < model.widespread))
    power = scale**2 * dot(wave, wave)
    for i in range(len(field)):
        kept = 1 / (1 + power * error[i])
        state.maps[k, i] = kept * (field[i] + scale * error[i] * work.pull[i])
        state.maps[k, i] += np.sqrt(kept * error[i]) * np.random.standard_normal()
    for a in range(n):
        factor = work.vector[a] + dot(work.turned[a], field) + np.random.standard_normal()
        for i in range(len(field)):
            state.maps[k, i] += factor * error[i] * work.turned[a, i]
    match_data(state, k)
    probe(state, work, k)
    insert(model, state, work, k)


@compiled
def _draw_waveforms(state: State, work: Work) -> None:
    """Draw all waveforms S. Leave SSᵀ in ``work.gram``, and SZᵀ in ``work.rows[0]``."""
    n, data, waves = state.n_on[0], state.data, work.shared
    gram, pulls = work.gram, work.rows[0]
    for k in range(n):
        for i in range(data.shape[1]):
            pulls[k, i] = 0
        for j in range(len(data)):
            spread = np.sqrt(max(state.covariance[k, k, j], 0.0))
            waves[k, j] = state.mean[k, j] + spread * np.random.standard_normal()
        condition(state, k, waves[k])
        for j in range(len(data)):
            factor = waves[k, j]
            for i in range(data.shape[1]):
                pulls[k, i] += factor * data[j, i]
        for b in range(k + 1):
            gram[k, b] = gram[b, k] = dot(waves[k], waves[b])


@compiled
def _given_the_rest(
    precision: FloatArray, linear: FloatArray, means: FloatArray, work: Work, k: int
) -> None:
    """Set the likelihood of field k, given the other ``means``; its own must be zero."""
    for i in range(len(work.pull)):
        work.weights[i], work.pull[i] = precision[k, k, i], linear[k, i]
    for b in range(len(means)):
        for i in range(len(work.pull)):
            work.pull[i] -= precision[k, b, i] * means[b, i]
    for i in range(len(work.pull)):
        work.probes[0, i] = work.pull[i]


@compiled
def _update_error(model: Model, state: State, values: FloatArray, misfits: FloatArray) -> None:
    """Update the head's factor on the fields' errors, with those errors integrated out.

    Row c of ``misfits`` is what the fields B m leave along the waveforms' c-th principal axis,
    whose energy is ``values[c, c]``.
    """
    new, current = state.log_error[0], -np.inf
    for _ in range(_ERROR_STEPS + 1):
        factor, excess = np.exp(new), new / model.error_spread
        score = -6 * np.log1p(2 * excess**2) if excess > 0 else -(excess**2)
        for c in range(len(misfits)):
            product = 1.0
            for i in range(len(model.error)):
                growth = 1 + max(values[c, c], 0.0) * factor * model.error[i]
                score += misfits[c, i] ** 2 * factor * model.error[i] / growth
                product *= growth
                if i % 16 == 15 or i == len(model.error) - 1:
                    score, product = score - np.log(product), 1.0
        if new > _EXACT and accepts(score / 2 - current):
            state.log_error[0], current = new, score / 2
        new = state.log_error[0] + min(0.6, model.error_spread) * np.random.standard_normal()
    for i in range(len(model.error)):
        state.errors[0, i] = np.exp(state.log_error[0]) * model.error[i]


@compiled
def update_all(model: Model, places: Places, state: State, work: Work, n_steps: int) -> None:
    """Update the head's error and the places, given all waveforms, with all errors integrated out.

    So is the moment of the source whose waveform is most alike. Synchronous sources then move
    together.
    """
    n, rank, error = state.n_on[0], len(model.error), state.errors[0]
    _draw_waveforms(state, work)
    gram, values, vectors, precision = work.gram, work.square, work.axes, work.precision
    rows = work.rows
    pulls, kept, turned, linear, means = rows[0], rows[1], rows[2], rows[3], rows[4][:n]
    for c in range(n):  # Widespread fields and channels stay as they are.
        model_field(model, state, work, c, means[c])
        if state.parts[c, 0] >= model.widespread:
            for a in range(n):
                for i in range(rank):
                    pulls[a, i] -= gram[a, c] * state.maps[c, i]
                gram[a, c] = gram[c, a] = 0
    for a in range(n):
        for i in range(rank):
            turned[a, i] = linear[a, i] = 0
        for b in range(n):
            values[a, b] = gram[a, b]
            for i in range(rank):
                precision[a, b, i] = 0
    diagonalise(values, vectors, n)
    misfits = kept[:n]
    for c in range(n):
        for i in range(rank):
            misfits[c, i] = 0
        for a in range(n):
            weight = vectors[a, c] * (state.parts[a, 0] < model.widespread)
            for i in range(rank):
                misfits[c, i] += weight * (pulls[a, i] - values[c, c] * means[a, i])
    _update_error(model, state, values, misfits)
    # Each row of the fields has its own K by K precision.
    for c in range(n):
        for i in range(rank):
            kept[c, i] = 1 / (1 + max(values[c, c], 0.0) * error[i])
        for a in range(n):
            for i in range(rank):
                turned[c, i] += vectors[a, c] * pulls[a, i] * kept[c, i]
        for a in range(n):
            for i in range(rank):
                linear[a, i] += vectors[a, c] * turned[c, i]
            for b in range(n):
                factor = vectors[a, c] * vectors[b, c] * values[c, c]
                for i in range(rank):
                    precision[a, b, i] += factor * kept[c, i]
    for k in range(n):
        if state.parts[k, 0] >= model.widespread:
            continue
        other, best = k, -1.0
        for b in range(n):
            likeness = gram[k, b] ** 2 / gram[b, b] * np.random.random()
            if b != k and state.parts[b, 0] < model.widespread and likeness > best:
                other, best = b, likeness
        if other == k:
            continue
        one, two = state.parts[other, 0], state.parts[other, 1]
        size = 3 if two < 0 else 6
        for i in range(rank):
            means[k, i] = means[other, i] = 0
        _given_the_rest(precision, linear, means, work, other)
        log_likelihood(model, state.skull[other], work, np.int64(1), one, two)
        for a in range(size):
            for i in range(rank):
                work.turned[a, i] = work.block[a, i] * precision[k, other, i]
        solve_lower(work.system, work.turned, size)
        _given_the_rest(precision, linear, means, work, k)
        for a in range(size):
            for i in range(rank):
                work.probes[0, i] -= work.system[6, a] * work.turned[a, i]
                work.probes[a + 1, i] = work.turned[a, i]
        move(model, places, state, work, k, size + 1, n_steps)
        model_field(model, state, work, k, means[k])
        _given_the_rest(precision, linear, means, work, other)
        log_likelihood(model, state.skull[other], work, np.int64(1), one, two)
        draw_moment(model, state, work, other)
        model_field(model, state, work, other, means[other])
    for c in range(n):  # The fields with their errors, in the axes that make them independent.
        for i in range(rank):
            turned[c, i] *= error[i]
            turned[c, i] += np.sqrt(error[i] * kept[c, i]) * np.random.standard_normal()
        for a in range(n):
            for i in range(rank):
                turned[c, i] += kept[c, i] * vectors[a, c] * means[a, i]
    for a in range(n):
        if state.parts[a, 0] >= model.widespread:
            continue
        for i in range(rank):
            state.maps[a, i] = 0
        for c in range(n):
            for i in range(rank):
                state.maps[a, i] += vectors[a, c] * turned[c, i]
    rebuild(model, state, work)
