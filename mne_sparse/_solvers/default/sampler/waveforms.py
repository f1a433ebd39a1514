"""The sources' waveforms, integrated out. Each column is z ~ N(0, I + Σ_k h_k p_k a_k a_kᵀ)."""

from typing import NamedTuple

import numpy as np

from ...types import FloatArray
from .model import Records, Waveforms
from .numerics import BLOCK, add, assign, clear, combine, compiled, dot, multiply


class Probe(NamedTuple):
    """How a source that is out meets the data, whose covariance without it is C."""

    match: FloatArray  # aᵀC⁻¹z, (J,)
    room: FloatArray  # aᵀC⁻¹a, (J,)
    overlaps: FloatArray  # Of its field with the others, (K,)
    shared: FloatArray  # How much of its field each other source can give, (K, J)


@compiled
def condition(waveforms: Waveforms, k: int, wave: FloatArray) -> None:
    """Fix source k's waveform, which takes the source out of the posterior."""
    mean, covariance, n = waveforms.mean, waveforms.covariance, waveforms.n_on[0]
    for j in range(len(wave)):
        covariance[k, k, j] = 1 / covariance[k, k, j]
        mean[k, j] = wave[j] - mean[k, j]
    for a in range(n):
        if a == k:
            continue
        for j in range(len(wave)):
            covariance[a, k, j] *= covariance[k, k, j]
            mean[a, j] += covariance[a, k, j] * mean[k, j]
        for b in range(n):
            if b != k:
                for j in range(len(wave)):
                    covariance[a, b, j] -= covariance[a, k, j] * covariance[k, b, j]
    _clear_slot(waveforms, k)


@compiled
def _clear_slot(waveforms: Waveforms, k: int) -> None:
    clear(waveforms.mean[k])
    for a in range(waveforms.n_on[0]):
        clear(waveforms.covariance[a, k])
        clear(waveforms.covariance[k, a])


@compiled
def open_slot(waveforms: Waveforms) -> int:
    """Open one more slot, whose source is out."""
    waveforms.n_on[0] += 1
    _clear_slot(waveforms, waveforms.n_on[0] - 1)
    return waveforms.n_on[0] - 1


@compiled
def take_out(waveforms: Waveforms, k: int, out: Probe) -> None:
    """Take source k out of the posterior, and probe it."""
    clear(out.match)
    condition(waveforms, k, out.match)
    _probe(waveforms, k, out)


@compiled
def probe_new(waveforms: Waveforms, k: int, out: Probe) -> None:
    """Probe source k, which is out and has a new field."""
    multiply(waveforms.matches[k], waveforms.data, waveforms.fields[k])
    _probe(waveforms, k, out)


@compiled
def _probe(waveforms: Waveforms, k: int, out: Probe) -> None:
    n, fields, (match, room, overlaps, shared) = waveforms.n_on[0], waveforms.fields, out
    for a in range(n):
        overlaps[a] = dot(fields[a], fields[k])
    own = overlaps[k]
    for j in range(len(match)):
        match[j], room[j] = waveforms.matches[k, j], own
    for a in range(n):
        combine(shared[a], overlaps, waveforms.covariance[a], n)
        add(match, -overlaps[a], waveforms.mean[a])
        add(room, -overlaps[a], shared[a])
    for j in range(len(room)):
        room[j] = max(room[j], 1e-12)


@compiled
def evidence(probe: Probe, profile: FloatArray, log_energy: float) -> float:
    """Return the log Bayes factor of a source that was probed, under a profile and an energy."""
    match, room, energy, total = probe.match, probe.room, np.exp(log_energy), 0.0
    for start in range(0, len(match), BLOCK):
        product = 1.0
        for j in range(np.uint64(start), np.uint64(min(start + BLOCK, len(match)))):
            variance = energy * profile[j]
            growth = 1 + variance * room[j]
            total += variance * match[j] * match[j] / growth
            product *= growth
        total -= np.log(product)
    return total / 2


@compiled
def insert(
    waveforms: Waveforms, k: int, probe: Probe, profile: FloatArray, log_energy: float
) -> None:
    """Put source k, which was probed, into the posterior."""
    mean, covariance, shared = waveforms.mean, waveforms.covariance, probe.shared
    n, energy = waveforms.n_on[0], np.exp(log_energy)
    for j in range(len(profile)):
        variance = energy * profile[j]
        covariance[k, k, j] = variance / (1 + variance * probe.room[j])
        mean[k, j] = covariance[k, k, j] * probe.match[j]
    for a in range(n):
        if a == k:
            continue
        for j in range(len(profile)):
            mean[a, j] -= shared[a, j] * mean[k, j]
            covariance[a, k, j] = -shared[a, j] * covariance[k, k, j]
        assign(covariance[k, a], 1.0, covariance[a, k])
        for b in range(n):
            if b != k:
                for j in range(len(profile)):
                    covariance[a, b, j] -= covariance[a, k, j] * shared[b, j]


@compiled
def rebuild(waveforms: Waveforms, sources: Records, profiles: FloatArray, probe: Probe) -> None:
    """Compute the posterior afresh, after the fields have changed."""
    n = waveforms.n_on[0]
    waveforms.n_on[0] = 0
    for _ in range(n):
        k = open_slot(waveforms)
        probe_new(waveforms, k, probe)
        insert(waveforms, k, probe, profiles[sources[k].profile], sources[k].energy)


@compiled
def rescale(waveforms: Waveforms, j: int, factor: float) -> None:
    """Multiply column j of the data."""
    waveforms.squares[j] *= factor**2
    for i in range(waveforms.data.shape[1]):
        waveforms.data[j, i] *= factor
    for k in range(waveforms.n_on[0]):
        waveforms.mean[k, j] *= factor
        waveforms.matches[k, j] *= factor


@compiled
def misfits(waveforms: Waveforms, out: FloatArray) -> None:
    """Write each column's zᵀC⁻¹z."""
    assign(out, 1.0, waveforms.squares)
    for k in range(waveforms.n_on[0]):
        for j in range(len(out)):
            out[j] -= waveforms.mean[k, j] * waveforms.matches[k, j]
