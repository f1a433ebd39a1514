"""A source's place and moment, given a Gaussian likelihood of its field μ = B m.

That likelihood is exp(yᵀμ - μᵀ(diag(d) - UᵀU)μ / 2), where d is ``work.weights``, y the first row
of ``work.probes``, and U its next rows.
"""

import numpy as np

from ...types import FloatArray, IntArray
from .state import (
    Model,
    Places,
    State,
    Work,
    accepts,
    cholesky,
    compiled,
    inlined,
    is_allowed,
    pick,
)

#: The most cells by which a proposal steps along an axis.
MARGIN = 2
# The share of pairs among the proposals from anywhere.
_PAIRED = 0.3


@compiled
def load(model: Model, skull: float, work: Work, n: int, at: int) -> float:
    """Write candidate n's fields into ``work.block`` from row ``at``. Return their scale."""
    gain, discs, free, along, block = model.gain, model.discs, model.free, model.along, work.block
    location, disc, change = model.location[n], max(model.disc[n], 0), np.float32(skull)
    total = np.float32(1e-30)
    for a in range(3):
        x, y, z, w = free[n, a, 0], free[n, a, 1], free[n, a, 2], along[n, a]
        for i in range(block.shape[1]):
            value = x * (gain[location, 0, 0, i] + change * gain[location, 0, 1, i])
            value += y * (gain[location, 1, 0, i] + change * gain[location, 1, 1, i])
            value += z * (gain[location, 2, 0, i] + change * gain[location, 2, 1, i])
            value += w * (discs[disc, 0, i] + change * discs[disc, 1, i])
            block[at + a, i] = value
            total += value * value
    scale = np.float32(1) / np.sqrt(total)
    for a in range(3):
        for i in range(block.shape[1]):
            block[at + a, i] *= scale
    return scale


@inlined
def _project(work: Work, n_probes: int, at: int) -> None:
    probes, products, block = work.probes, work.products, work.block
    for row in range(n_probes):
        a = b = c = np.float32(0)
        for i in range(block.shape[1]):
            a += probes[row, i] * block[at, i]
            b += probes[row, i] * block[at + 1, i]
            c += probes[row, i] * block[at + 2, i]
        products[row, at], products[row, at + 1], products[row, at + 2] = a, b, c


@inlined
def _gram(work: Work, row: int, column: int) -> None:
    weights, system, block = work.weights, work.system, work.block
    for axis in range(row, row + 3):
        a = b = c = np.float32(0)
        for i in range(block.shape[1]):
            weighted = weights[i] * block[axis, i]
            a += weighted * block[column, i]
            b += weighted * block[column + 1, i]
            c += weighted * block[column + 2, i]
        system[axis, column], system[axis, column + 1], system[axis, column + 2] = a, b, c


@compiled
def log_likelihood(
    model: Model, skull: float, work: Work, n_probes: int, one: int, two: int
) -> float:
    """Integrate out the moment: (qᵀA⁻¹q - log |AΣ|) / 2, with A = Σ⁻¹ + BᵀPB and q = Bᵀy.

    ``work.system`` then holds the Cholesky factor L of A, and in its last row L⁻¹q. The parts of a
    pair have half the variance each, and are correlated.
    """
    system, products, size, own, total = work.system, work.products, 3, 1.0, 0.0
    correlation = model.pair_correlation
    load(model, skull, work, one, np.int64(0))
    _project(work, n_probes, 0)
    _gram(work, 0, 0)
    if two >= 0:
        size, own = 6, 2 / (1 - correlation**2)
        total = 1.5 * np.log(2 * own)
        load(model, skull, work, two, np.int64(3))
        _project(work, n_probes, 3)
        _gram(work, 3, 0)
        _gram(work, 3, 3)
        for a in range(3):
            system[3 + a, a] -= own * correlation
    for a in range(size):
        for b in range(a + 1):
            value = 0.0
            for row in range(1, n_probes):
                value += products[row, a] * products[row, b]
            system[a, b] -= value
        system[a, a] += own
    total -= cholesky(system, size)
    for a in range(size):
        value = products[0, a]
        for b in range(a):
            value -= system[a, b] * system[6, b]
        system[6, a] = value / system[a, a]
        total += system[6, a] ** 2 / 2
    return total


@compiled
def draw_moment(model: Model, state: State, work: Work, k: int) -> None:
    """Draw source k's moment after :func:`log_likelihood`, and set ``work.field`` to B m."""
    system, moments, size = work.system, state.moments, 3 if state.parts[k, 1] < 0 else 6
    for a in range(size - 1, -1, -1):
        value = system[6, a] + np.random.standard_normal()
        for b in range(a + 1, size):
            value -= system[b, a] * moments[k, b]
        moments[k, a] = value / system[a, a]
    model_field(model, state, work, k, work.field)


@compiled
def model_field(model: Model, state: State, work: Work, k: int, out: FloatArray) -> None:
    """Write source k's field without its error, B m."""
    for i in range(len(out)):
        out[i] = 0
    for a in range(3 if state.parts[k, 1] < 0 else 6):
        if a % 3 == 0:
            load(model, state.skull[k], work, state.parts[k, a // 3], a)
        moment = state.moments[k, a]
        for i in range(len(out)):
            out[i] += moment * work.block[a, i]


@inlined
def log_energy_prior(model: Model, one: int, two: int, excess: float) -> float:
    """Return the density of a log energy that is ``excess`` above the typical one."""
    expected = (model.log_strength[one] + model.log_strength[one if two < 0 else two]) / 2
    width = model.energy_width[one]
    spread = 2 + ((excess - expected) / width) ** 2
    return -np.log(width * spread * np.sqrt(spread))  # Student's t, with two degrees of freedom


@inlined
def kind_of(model: Model, n: int) -> int:
    """Return 0 for a dipole, 1 for a disc, 2 for widespread activity and -1 for anything else."""
    if n == model.widespread:
        return 2
    return int(model.disc[n] >= 0) if 0 <= n < model.n_brain else -1


@inlined
def log_kind_prior(model: Model, state: State, n: int) -> float:
    """Return what the study's shares of the kinds add to a part's log prior; n is -1 for none."""
    kind = kind_of(model, n)
    return state.log_kind[kind] if kind >= 0 else 0.0


@inlined
def _log_partner(places: Places, one: int, two: int) -> float:
    """Return the log probability that :func:`_draw_partner` gives ``two``."""
    image, cell = places.mirror[places.cell[one]], places.cell[two]
    offset = cell - image + len(places.log_near) // 2
    if image < 0 or places.mirror[cell] < 0 or not 0 <= offset < len(places.log_near):
        return -np.inf
    return places.log_near[offset] + places.log_prior[two] - places.log_mass[cell]


@inlined
def _draw_in(places: Places, cell: int) -> int:
    start, stop = places.first[cell], places.first[cell + 1]
    return pick(places.cumulative, start, stop) if stop > start else -1


@inlined
def _step(strides: IntArray, reach: int) -> int:
    """Draw a step between cells: along each axis, a centred binomial of up to ``reach``."""
    bits, step = np.int64(np.random.random() * 4096), 0
    for axis in range(3):
        for _ in range(reach):
            step += strides[axis] * ((bits & 1) - (bits >> 1 & 1))
            bits >>= 2
    return step


@inlined
def _draw_partner(places: Places, one: int) -> int:
    """Draw a candidate near the mirror image of another; -1 if there is none there."""
    image = -1 if places.cell[one] < 0 else places.mirror[places.cell[one]]
    two = -1 if image < 0 else _draw_in(places, image + _step(places.strides, 1))
    return -1 if two < 0 or places.mirror[places.cell[two]] < 0 else two


@inlined
def log_place_prior(places: Places, one: int, two: int) -> float:
    """Return the log prior of a part or of a pair, which is the same for either order."""
    if two < 0:
        return places.log_prior[one]
    balance = (places.log_mass[places.cell[two]] - places.log_mass[places.cell[one]]) / 2
    return places.log_pair + places.log_prior[one] + _log_partner(places, one, two) + balance


@compiled
def log_source_prior(
    model: Model, places: Places, state: State, k: int, one: int, two: int
) -> float:
    """Return the log prior of source k having these parts, and the energy that it has."""
    if not is_allowed(model, k, one, two):
        return -np.inf
    total = log_place_prior(places, one, two)
    total += log_kind_prior(model, state, one) + log_kind_prior(model, state, two)
    return total + log_energy_prior(model, one, two, state.energy[k] - state.typical[0])


@inlined
def draw_anywhere(places: Places) -> tuple[int, int]:
    """Draw a part or a pair from the whole brain. The first is -1 if there is none."""
    one = pick(places.jumps, 0, len(places.cell))
    if np.random.random() >= _PAIRED:
        return one, -1
    two = _draw_partner(places, one)
    return (one, two) if two >= 0 else (-1, -1)


@inlined
def log_anywhere(places: Places, one: int, two: int) -> float:
    """Return the log probability that :func:`draw_anywhere` gives these parts."""
    if two < 0:
        return places.log_jump[one] + np.log(1 - _PAIRED)
    return places.log_jump[one] + np.log(_PAIRED) + _log_partner(places, one, two)


@inlined
def _propose(places: Places, one: int, two: int) -> tuple[int, int, float]:
    """Return other parts, the first -1 for none, and the log ratio of proposals back and forth."""
    choice = np.random.random()
    back = 0.0 if two < 0 else _log_partner(places, one, two)
    if choice < 0.1:  # Give the source a partner, or take it away.
        if two >= 0:
            return one, -1, back
        partner = _draw_partner(places, one)
        return (
            (one, partner, -_log_partner(places, one, partner)) if partner >= 0 else (-1, -1, 0.0)
        )
    if choice < 0.3:  # Anywhere, alone or as a pair.
        new, is_pair = pick(places.jumps, 0, len(places.cell)), choice < 0.2
        ratio = places.log_jump[one] - places.log_jump[new]
    elif places.cell[one] < 0:
        return -1, -1, 0.0
    else:  # Nearby.
        cell = places.cell[one]
        new = _draw_in(places, cell + _step(places.strides, np.int64(1 + (choice > 0.75))))
        if new < 0:
            return -1, -1, 0.0
        ratio = places.log_prior[one] - places.log_mass[cell]
        ratio -= places.log_prior[new] - places.log_mass[places.cell[new]]
        is_pair = two >= 0
        if is_pair and np.random.random() < 0.7:
            return new, two, ratio
    if not is_pair:
        return new, -1, ratio + back
    partner = _draw_partner(places, new)
    if partner < 0:
        return -1, -1, 0.0
    return new, partner, ratio + back - _log_partner(places, new, partner)


@inlined
def draw_skull(model: Model, state: State) -> float:
    """Draw the skull's conductivity over one source, given the head's."""
    return state.mean_skull[0] + model.skull_spread * np.random.standard_normal()


@compiled
def move(
    model: Model, places: Places, state: State, work: Work, k: int, n_probes: int, n_steps: int
) -> None:
    """Take Metropolis-Hastings steps in source k's place and skull, then draw its moment."""
    one, two = state.parts[k, 0], state.parts[k, 1]
    new, partner, ratio, current, skull = one, two, 0.0, -np.inf, state.skull[k]
    for _ in range(n_steps + 1):  # The first step only weighs the present place.
        score = log_source_prior(model, places, state, k, new, partner)
        if score > -np.inf and (new == one or new < model.widespread):
            score += log_likelihood(model, skull, work, n_probes, new, partner)
            if accepts(score - current + ratio):
                one, two, state.skull[k], current = new, partner, skull, score
        if two >= 0 and np.random.random() < 0.5:
            one, two = two, one
        new, partner, ratio = _propose(places, one, two)
        skull = state.skull[k]
        if new < 0 or np.random.random() < 0.5:  # From its prior, which so cancels.
            skull = draw_skull(model, state)
        if new < 0:
            new, partner = one, two
    state.parts[k, 0], state.parts[k, 1] = one, two
    log_likelihood(model, state.skull[k], work, n_probes, one, two)
    draw_moment(model, state, work, k)
