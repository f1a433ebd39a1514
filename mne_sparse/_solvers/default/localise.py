"""The one way into the default method: from observations to sources."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..kernels.background import unwhitener
from ..types import SURE, FloatArray, Geometry, Source, gain_columns
from .artefacts import Artefacts
from .candidates import Candidates, make_candidates
from .config import Config
from .observations import Observations
from .parts import Parts
from .permutation import can_flip, sign_flip_test
from .rows import Focal, Row, focal_rows, gather
from .sampler.chains import Draws
from .schedule import run_chains, split_rhat, trend
from .sources import Sources
from .uncertainty import confidence
from .widespread import with_remainder


def localise(head: Geometry, observations: Observations, config: Config, rng: Any = 0) -> Sources:
    """Sample the posterior over sets of sources, and return its modes."""
    rng = np.random.default_rng(rng)
    if observations.seeds:
        config = replace(config, pair_share=0.0)
    candidates = make_candidates(head, observations, config)
    batches, n_more = list[Draws](), config.n_chains
    while n_more:
        batches.append(run_chains(observations, candidates, n_more, config, rng))
        parts = Parts.of(batches, observations)
        artefacts = Artefacts.of(observations, candidates, parts)
        if len(batches) == 1 and not _may_respond(observations, artefacts, config, rng):
            parts = replace(parts, waves=0 * parts.waves)
        focal = Focal.of(head, observations, candidates, parts, config.least_visible)
        groups = gather(focal, parts.n_draws, config)
        if observations.seeds:
            slots = parts.slot[focal.index]
            groups = [np.flatnonzero(slots == k) for k in range(len(observations.seeds))]
        log_error = np.concatenate([draws.log_error for draws in batches]).mean()
        error = np.exp(log_error) * candidates.model.error
        rows = focal_rows(head, candidates, parts, focal, groups, error, config)
        worst = max((row.source.confidence_error for row in rows), default=0.0)
        needed = int(np.ceil(1.2 * parts.n_chains * (worst / config.precision) ** 2))
        n_more = (min(needed, config.most_chains) - parts.n_chains) * (worst > config.precision)
    deviance = np.concatenate([draws.deviance for draws in batches])

    sensors, n_orient = observations.sensors, head.axes.shape[1]
    on_sensors = candidates.turn @ unwhitener(sensors, observations.whitener).T / sensors.units
    rows, weights = with_remainder(head, candidates, parts, rows, on_sensors, config)
    sizes = [np.linalg.norm(row.field @ on_sensors) * np.linalg.norm(row.wave) for row in rows]
    order = np.lexsort([np.negative(sizes), [row.source.confidence < SURE for row in rows]])
    if not observations.seeds:
        rows, weights = [rows[i] for i in order], weights[order]
    active = np.unique(np.concatenate([np.zeros(0, int), *(row.source.members for row in rows)]))
    patterns = np.zeros((len(active), n_orient, len(rows)))
    for i, row in enumerate(rows):
        patterns[np.searchsorted(active, row.source.members), :, i] = row.moments
    gain = sensors.sensor_gain[:, gain_columns(active, n_orient)]
    fields = sensors.projector @ (gain @ patterns.reshape(gain.shape[1], len(rows)))
    fields = np.column_stack([fields, *artefacts.fields])
    whitener = artefacts.seen @ observations.whitener
    norms = np.linalg.norm(whitener @ fields, axis=0) + 1e-300
    shape = -1, len(observations.stretches)
    waves = np.reshape([row.wave for row in rows] + artefacts.waves, shape)
    sources = _paired(rows, parts)
    if not observations.is_measured:
        sources = tuple(replace(s, confidence=np.nan, confidence_error=np.nan) for s in sources)
    return Sources(
        sources=sources,
        active=active,
        patterns=patterns / norms[: len(rows)],
        whitener=whitener,
        fields=fields / norms,
        waves=norms[:, None] * waves,
        weights=weights,
        artefacts=artefacts.names,
        bad_channels=np.array(
            artefacts.bad_channels(observations, candidates, fields, config), int
        ),
        converged=worst <= config.precision and trend(deviance) < config.most_trend,
        settings={
            "head_error": config.head_error,
            "use_normals": config.use_normals,
            "n_chains": parts.n_chains,
            "mean_count": len(focal.index) / parts.n_draws,
            "all_count": len(parts.draw) / parts.n_draws,
            "skull": np.concatenate([draws.skull for draws in batches]).mean(),
            "field_error": np.exp(log_error / 2),
            "rhat": split_rhat(deviance),
            "trend": trend(deviance),
            "log_odds": (np.sum(waves[: len(rows)] ** 2, axis=1) / 2).tolist(),
        },
    )


def _may_respond(
    observations: Observations, artefacts: Artefacts, config: Config, rng: np.random.Generator
) -> bool:
    """Tell whether there may be a response. Only a sign-flip test says that there is none."""
    if observations.is_present or observations.seeds or not can_flip(observations, config):
        return True
    return sign_flip_test(observations, artefacts.seen, config, rng)


def _paired(rows: list[Row], parts: Parts) -> tuple[Source, ...]:
    """Name the partner of each row that is one side of a pair in most of its draws."""
    sources = [row.source for row in rows]
    focal = [i for i, source in enumerate(sources) if source.kind != "widespread"]
    slots = parts.draw * (parts.slot.max(initial=0) + 1) + parts.slot
    for i in focal:
        for j in focal[: focal.index(i)]:
            both = len(np.intersect1d(slots[rows[i].parts], slots[rows[j].parts]))
            if 2 * both > max(len(rows[i].parts), len(rows[j].parts)):
                sources[i], sources[j] = replace(sources[i], pair=j), replace(sources[j], pair=i)
    return tuple(sources)
