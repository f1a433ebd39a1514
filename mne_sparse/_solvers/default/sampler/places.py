"""The prior of a source's place and energy, and the steps between places."""

from typing import Any

import numpy as np
from numpy.random import Generator

from .fields import Moment, Target, draw_moment, log_likelihood
from .model import WIDESPREAD, Dictionary, Places, Records
from .numerics import accepts, below, compiled, inlined, normal, pick

#: The most cells by which a proposal steps along an axis.
MARGIN = 2
# The share of pairs among the proposals from anywhere.
_PAIRED = 0.3


@inlined
def log_energy_prior(candidates: Records, one: int, two: int, excess: float) -> float:
    """Return the density of a log energy that is ``excess`` above the typical one."""
    expected = (candidates[one].log_strength + candidates[one if two < 0 else two].log_strength) / 2
    width = candidates[one].energy_width
    spread = 2 + ((excess - expected) / width) ** 2
    return -np.log(width * spread * np.sqrt(spread))  # Student's t, with two degrees of freedom


@inlined
def _log_partner(places: Places, one: int, two: int) -> float:
    """Return the log probability that :func:`_draw_partner` gives ``two``."""
    image, cell = places.mirror[places.candidates[one].cell], places.candidates[two].cell
    offset = cell - image + len(places.log_near) // 2
    if image < 0 or places.mirror[cell] < 0 or not 0 <= offset < len(places.log_near):
        return -np.inf
    return places.log_near[offset] + _log_in_cell(places, two)


@inlined
def _log_in_cell(places: Places, n: int) -> float:
    return places.candidates[n].log_prior - places.log_mass[places.candidates[n].cell]


@inlined
def log_place_prior(places: Places, shared: Any, k: int, one: int, two: int) -> float:
    """Return the log prior of source k being a part or a pair, which is alike in either order."""
    allowed, first = places.allowed[min(k, len(places.allowed) - 1)], places.candidates[one]
    if not allowed[one] or (two >= 0 and not allowed[two]):
        return -np.inf
    total = first.log_prior + shared.log_kind[first.kind]
    if two < 0:
        return total
    second = places.candidates[two]
    total += places.log_pair + _log_partner(places, one, two) + shared.log_kind[second.kind]
    return total + (places.log_mass[second.cell] - places.log_mass[first.cell]) / 2


@inlined
def _draw_near(rng: Generator, places: Places, cell: int, reach: int) -> int:
    """Draw a candidate from a cell that is a centred binomial step away along each axis.

    Return -1 if that cell is empty.
    """
    bits = below(rng, 4096)
    for _ in range(reach):
        for stride in places.strides:
            cell += stride * ((bits & 1) - (bits >> 1 & 1))
            bits >>= 2
    start, stop = places.first[cell], places.first[cell + 1]
    return pick(rng, places.cumulative, start, stop) if stop > start else -1


@inlined
def _draw_partner(rng: Generator, places: Places, one: int) -> int:
    """Draw a candidate near the mirror image of another; -1 if there is none there."""
    cell = places.candidates[one].cell
    if cell < 0 or places.mirror[cell] < 0:
        return -1
    two = _draw_near(rng, places, places.mirror[cell], 1)
    return -1 if two < 0 or places.mirror[places.candidates[two].cell] < 0 else two


@inlined
def draw_jump(rng: Generator, places: Places) -> int:
    """Draw one candidate from anywhere."""
    return places.jumps[below(rng, len(places.jumps))]


@inlined
def draw_anywhere(rng: Generator, places: Places) -> tuple[int, int]:
    """Draw a part or a pair from anywhere. The first is -1 if there is none."""
    one = draw_jump(rng, places)
    if rng.random() >= _PAIRED:
        return one, -1
    two = _draw_partner(rng, places, one)
    return (one, two) if two >= 0 else (-1, -1)


@inlined
def log_anywhere(places: Places, one: int, two: int) -> float:
    """Return the log probability that :func:`draw_anywhere` gives these parts."""
    if two < 0:
        return places.log_jump[one] + np.log(1 - _PAIRED)
    return places.log_jump[one] + np.log(_PAIRED) + _log_partner(places, one, two)


@inlined
def _propose(rng: Generator, places: Places, one: int, two: int) -> tuple[int, int, float]:
    """Return other parts, the first -1 for none, and the log ratio of proposals back and forth."""
    choice, cell = rng.random(), places.candidates[one].cell
    if choice < 0.1:  # Give the source a partner, or take it away.
        new, is_pair, ratio = one, two < 0, 0.0
    elif choice < 0.3:  # Anywhere, alone or as a pair.
        new, is_pair = draw_jump(rng, places), choice < 0.2
        ratio = places.log_jump[one] - places.log_jump[new]
    else:  # Nearby.
        new = -1 if cell < 0 else _draw_near(rng, places, cell, 1 + np.int64(choice > 0.75))
        if new < 0:
            return -1, -1, 0.0
        is_pair, ratio = two >= 0, _log_in_cell(places, one) - _log_in_cell(places, new)
        if is_pair and rng.random() < 0.7:
            return new, two, ratio
    if two >= 0:
        ratio += _log_partner(places, one, two)
    if not is_pair:
        return new, -1, ratio
    partner = _draw_partner(rng, places, new)
    if partner < 0:
        return -1, -1, 0.0
    return new, partner, ratio - _log_partner(places, new, partner)


@compiled
def move(
    rng: Generator,
    dictionary: Dictionary,
    places: Places,
    shared: Any,
    skull_spread: float,
    source: Any,
    k: int,
    target: Target,
    n_others: int,
    n_steps: int,
    out: Moment,
) -> None:
    """Take Metropolis-Hastings steps in the place and skull of source k, then draw its moment."""
    one, two, excess = source.one, source.two, source.energy - shared.typical
    new, partner, skull, ratio, current = one, two, source.skull, 0.0, -np.inf
    for _ in range(n_steps + 1):  # The first step only weighs the present place.
        score = log_place_prior(places, shared, k, new, partner)
        if score > -np.inf and places.candidates[new].kind < WIDESPREAD:
            score += log_energy_prior(places.candidates, new, partner, excess)
            score += log_likelihood(dictionary, new, partner, skull, target, n_others, out)
            if accepts(rng, score - current + ratio):
                one, two, source.skull, current = new, partner, skull, score
        if two >= 0 and rng.random() < 0.5:
            one, two = two, one
        new, partner, ratio = _propose(rng, places, one, two)
        skull = source.skull
        if new < 0 or rng.random() < 0.5:  # From its prior, which so cancels.
            skull = shared.skull + skull_spread * normal(rng)
        if new < 0:
            new, partner = one, two
    source.one, source.two = one, two
    draw_moment(rng, dictionary, source, target, n_others, out)
