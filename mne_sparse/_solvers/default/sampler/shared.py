"""Updates of what the sources share: the skull, the kinds' shares, the energy and the misfit."""

from typing import Any

import numpy as np
from numpy.random import Generator

from ...types import FloatArray
from .model import DIPOLE, DISC, WIDESPREAD, Prior, Records, Waveforms
from .numerics import accepts, compiled, normal
from .places import log_energy_prior
from .waveforms import misfits, rescale

_KIND_STEPS, _MISFIT_STEPS = 2, 2


@compiled
def update_skull(
    rng: Generator, candidates: Records, spread: float, sources: Records, shared: Any
) -> None:
    """Draw the head's conductivity, given that over each focal source; and then the others'."""
    precision, total = 1.0, 0.0
    for k in range(len(sources)):
        if candidates[sources[k].one].kind < WIDESPREAD:
            precision += spread**-2
            total += sources[k].skull / spread**2
    shared.skull = total / precision + normal(rng) / np.sqrt(precision)
    for k in range(len(sources)):
        if candidates[sources[k].one].kind >= WIDESPREAD:
            sources[k].skull = shared.skull + spread * normal(rng)


@compiled
def update_kinds(
    rng: Generator, candidates: Records, prior: Prior, sources: Records, shared: Any
) -> None:
    """Update the study's log odds of a disc and of widespread activity, from their prior."""
    dipoles, discs, widespread = prior.kind_shares
    for _ in range(_KIND_STEPS):
        disc, wide = prior.kind_spread * normal(rng), prior.kind_spread * normal(rng)
        total = dipoles + discs * np.exp(disc) + widespread * np.exp(wide)
        point = np.log((dipoles + discs + widespread) / total)
        new, ratio = (point, point + disc, 0.0, point + wide, 0.0), 0.0
        for k in range(len(sources)):
            for n in (sources[k].one, sources[k].two):
                if n >= 0:
                    ratio += new[candidates[n].kind] - shared.log_kind[candidates[n].kind]
        if accepts(rng, ratio):
            for kind in (DIPOLE, DISC, WIDESPREAD):
                shared.log_kind[kind] = new[kind]


@compiled
def update_typical(
    rng: Generator, candidates: Records, prior: Prior, sources: Records, shared: Any
) -> None:
    """Update the typical log energy, about which the sources' own are spread."""
    new, ratio = shared.typical + 1.5 * normal(rng), 0.0
    for k in range(len(sources)):
        one, two, energy = sources[k].one, sources[k].two, sources[k].energy
        ratio += log_energy_prior(candidates, one, two, energy - new)
        ratio -= log_energy_prior(candidates, one, two, energy - shared.typical)
    if prior.least_energy <= new <= prior.most_energy and accepts(rng, ratio):
        shared.typical = new


@compiled
def update_misfit(
    rng: Generator,
    spread: float,
    rank: int,
    waveforms: Waveforms,
    misfit: FloatArray,
    squares: FloatArray,
) -> None:
    """Update each column's σ, by which it may exceed the noise. ``squares`` is overwritten."""
    misfits(waveforms, squares)
    for j in range(len(misfit)):
        before = max(misfit[j], 0.0)
        for _ in range(_MISFIT_STEPS):
            new = misfit[j] + rng.random() - 0.5
            ratio = 3 * np.log((spread + abs(misfit[j])) / (spread + abs(new)))
            old, log_variance = max(misfit[j], 0.0), max(new, 0.0)
            if log_variance != old:
                change = np.exp(before - old) - np.exp(before - log_variance)
                ratio += (max(squares[j], 0.0) * change + rank * (old - log_variance)) / 2
            if accepts(rng, ratio):
                misfit[j] = new
        if before != max(misfit[j], 0.0):
            rescale(waveforms, j, np.exp((before - max(misfit[j], 0.0)) / 2))
