"""The one way into the default method: from observations to sources."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..kernels.background import unwhitener
from ..kernels.least_squares import source_fields
from ..types import SURE, Geometry, Source
from .artefacts import Artefacts
from .candidates import Candidates, make_candidates
from .config import Config
from .deep import deep_rows
from .observations import Observations
from .parts import Parts
from .permutation import can_flip, sign_flip_test
from .rows import Row, focal_rows
from .schedule import has_settled, run_chains, split_rhat
from .sources import Sources
from .widespread import with_remainder


def localise(head: Geometry, observations: Observations, config: Config, rng: Any = 0) -> Sources:
    """Test for a response, sample the posterior over sets of sources, and return its modes."""
    rng = np.random.default_rng(rng)
    if not observations.is_present and not observations.seeds and can_flip(observations, config):
        responds = sign_flip_test(observations, config, rng)
        is_present = responds and config.alpha <= 1  # Above that, the user wants fewer sources.
        observations = replace(observations, is_present=is_present, is_absent=not responds)
    # The draws of a search with no seeds say whether there is a source at a seed.
    free = replace(observations, seeds=[])
    candidates = everywhere = make_candidates(head, free, config)
    seeded, n_more = None, config.n_chains
    if observations.seeds:
        candidates = make_candidates(head, observations, replace(config, pair_share=0.0))
        seeded = Parts.of(run_chains(observations, candidates, n_more, config, rng))
    n_run, parts, traces, skulls = 0, None, [], []
    while parts is None or n_more > 0:
        draws = run_chains(
            free, everywhere, n_more, config, rng, parts.candidate if parts else None
        )
        parts = parts + Parts.of(draws) if parts else Parts.of(draws)
        traces.append(draws.deviance)
        skulls.append(draws.shared["skull"])
        rows = focal_rows(head, observations, candidates, parts, seeded, config)
        deep = deep_rows(head, free, everywhere, parts, config)
        worst = max((row.source.confidence_error for row in rows + deep), default=0.0)
        needed = int(np.ceil(1.1 * parts.n_chains * (worst / config.precision) ** 2))
        n_run += n_more
        # A few chains tell their own spread badly, so their number at most triples.
        n_more = min(needed - parts.n_chains, 2 * n_run, config.most_chains - n_run)
        n_more *= worst > config.precision
    if seeded:  # A deep source follows the seeds' rows, and has no part in their draws.
        deep, config = [replace(row, parts=row.parts[:0]) for row in deep], config.focal()
    found = _summarise(head, observations, candidates, seeded or parts, rows, deep, config)
    deviance = np.concatenate(traces)
    settings = {
        "head_error": config.head_error,
        "use_normals": config.use_normals,
        "n_chains": parts.n_chains,
        "mean_count": len(parts.draw) / parts.n_draws,
        "skull": np.concatenate(skulls).mean(),
        "field_error": np.sqrt(parts.error_factor),
        "rhat": split_rhat(deviance),
        "log_odds": (np.sum(found.waves[: len(found.sources)] ** 2, axis=1) / 2).tolist(),
    }
    converged = worst <= config.precision and has_settled(deviance)
    return replace(found, converged=converged, settings=settings)


def _summarise(
    head: Geometry,
    observations: Observations,
    candidates: Candidates,
    parts: Parts,
    focal: list[Row],
    deep: list[Row],
    config: Config,
) -> Sources:
    """Return all rows and artefacts, as fields at the sensors and moments in the head."""
    sensors, n_orient = observations.sensors, head.axes.shape[1]
    on_sensors = candidates.turn @ unwhitener(sensors, observations.whitener).T / sensors.units
    artefacts = Artefacts.of(observations, candidates, parts)
    rows, weights = with_remainder(head, candidates, parts, focal, deep, on_sensors, config)
    if observations.seeds:
        weights = np.ones(len(rows))
    else:
        sizes = [np.linalg.norm(row.field @ on_sensors) * np.linalg.norm(row.wave) for row in rows]
        # Widespread activity ranks as an even chance.
        shares = np.array([row.source.confidence if len(row.parts) else 0.5 for row in rows])
        order = np.lexsort((-np.minimum(shares, SURE) * sizes, shares < SURE))
        rows, weights = [rows[i] for i in order], weights[order]
    active = np.unique(np.concatenate([np.zeros(0, int), *(row.source.members for row in rows)]))
    patterns = np.zeros((len(active), n_orient, len(rows)))
    for i, row in enumerate(rows):
        patterns[np.searchsorted(active, row.source.members), :, i] = row.moments
    sources = _paired(rows, parts)
    fields = np.column_stack([source_fields(sensors, sources, active, patterns), *artefacts.fields])
    whitener = artefacts.seen @ observations.whitener
    norms = np.linalg.norm(whitener @ fields, axis=0) + 1e-300
    waves = np.reshape([row.wave for row in rows] + artefacts.waves, (-1, parts.waves.shape[1]))
    sources = tuple(
        s if s.moment is None else replace(s, moment=s.moment / norm, field=s.field / norm)
        for s, norm in zip(sources, norms, strict=False)
    )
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
    )


def _paired(rows: list[Row], parts: Parts) -> tuple[Source, ...]:
    """Name the partner of each row that is one side of a pair in most of its draws."""
    sources = [row.source for row in rows]
    slots = parts.draw * (parts.slot.max(initial=0) + 1) + parts.slot
    for i, row in enumerate(rows):
        for j, other in enumerate(rows[:i]):
            both = len(np.intersect1d(slots[row.parts], slots[other.parts]))
            if 2 * both > max(len(row.parts), len(other.parts)):
                sources[i], sources[j] = replace(sources[i], pair=j), replace(sources[j], pair=i)
    return tuple(sources)
