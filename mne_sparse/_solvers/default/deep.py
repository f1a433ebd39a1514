"""The rows of sources in the brainstem, the cerebellum and the deep grey matter."""

from dataclasses import replace

import numpy as np

from ..kernels.background import unwhitener
from ..types import DEEP, SURE, FloatArray, Geometry, Source
from .candidates import Candidates
from .config import Config
from .observations import Observations
from .parts import Parts
from .rows import Row
from .uncertainty import response_probabilities


def deep_rows(
    head: Geometry, observations: Observations, candidates: Candidates, parts: Parts, config: Config
) -> list[Row]:
    """Return a row for each time at which most draws have a deep source, at whichever site.

    The EEG tells a deep source from a cortical one far better than it tells its structure. Broad
    cortex gives much the same field, and a deep row takes its signal out of the estimate. So it
    needs as many draws as make a row sure; with fewer, that signal counts as widespread.
    """
    names = np.array(candidates.elsewhere, str)[candidates.deep - len(candidates.layout.prior)]
    is_deep = np.isin(parts.candidate, candidates.deep)
    index = np.flatnonzero(is_deep & (parts.energies >= config.least_visible))
    if parts.share(index) < SURE:
        return []
    responds = response_probabilities(observations, candidates, parts, config)
    envelopes = np.sqrt(parts.waves[index] ** 2 @ observations.stretches)
    envelopes /= np.linalg.norm(envelopes, axis=1, keepdims=True)
    rows, free = [], np.ones(len(index), bool)
    while parts.share(index[free]) >= SURE:
        envelope = np.sqrt(parts.mean(index[free])[1] ** 2 @ observations.stretches)
        is_active = free & (envelopes @ envelope > config.least_overlap * np.linalg.norm(envelope))
        own, free = index[is_active], free & ~is_active
        field, wave, _ = parts.mean(own)
        size = np.linalg.norm(field)
        if not len(own):
            break
        if parts.share(own) < SURE or size**2 < config.least_visible:
            continue
        draws = np.zeros(parts.n_draws)
        np.maximum.at(draws, parts.draw[own], responds[own])
        chains = draws.reshape(parts.n_chains, -1).mean(1)
        drawn = np.searchsorted(candidates.deep, parts.candidate[own])
        shares = np.bincount(drawn, parts.energies[own], len(names)) / parts.energies[own].sum()
        source = replace(
            _dipole(head, observations, shares, field @ candidates.turn / size),
            name=_name(names, shares),
            confidence=float(chains.mean()),
            confidence_error=float(chains.std() / np.sqrt(max(parts.n_chains - 1, 1))),
        )
        rows.append(Row(source, np.zeros((0, candidates.n_orient)), own, field / size, size * wave))
    return rows


def _dipole(
    head: Geometry, observations: Observations, shares: FloatArray, whitened: FloatArray
) -> Source:
    """Return a source with a whitened field, and the moment that best gives it from the sites."""
    sensors = observations.sensors
    sites = np.vstack([sensors.elsewhere[name] for name in head.deep])
    gain = sensors.projector @ np.tensordot(shares, sites, 1).T
    moment = np.linalg.lstsq(observations.whitener @ gain, whitened)[0]
    mni = shares @ np.vstack([*head.deep.values()])
    field = unwhitener(sensors, observations.whitener) @ whitened
    return Source(-1, np.zeros(0, int), kind=DEEP, mni=mni, moment=moment, field=field)


def _name(names: np.ndarray, shares: FloatArray) -> str:
    """Return the structure that has half of the sites' shares, or else the likeliest two."""
    structures, which = np.unique(names, return_inverse=True)
    totals = np.bincount(which, shares)
    return " or ".join(structures[np.argsort(-totals)[: 1 if totals.max() >= 0.5 else 2]])
