"""The rows of activity that comes from all over the cortex, or from no place that can be told."""

from dataclasses import replace

import numpy as np

from ..types import FloatArray, Geometry, IntArray, Source
from .candidates import Candidates
from .config import Config
from .parts import Parts
from .rows import Row


def with_remainder(
    head: Geometry,
    candidates: Candidates,
    parts: Parts,
    focal: list[Row],
    deep: list[Row],
    on_sensors: FloatArray,
    config: Config,
) -> tuple[list[Row], FloatArray]:
    """Add rows for what the others leave. Return all, and the probability that each exists.

    A part that is in no row, being far from it or widespread, still counts for a row whose signal
    it has. The rest is split into its principal components, since sums of widespread fields are
    widespread too. ``on_sensors`` (r, n_channels) turns a field into the sensors' units.
    """
    is_rest = candidates.is_brain(parts.candidate)
    for row in deep:
        is_rest[row.parts] = False
    brain = np.flatnonzero(is_rest)
    signal = parts.signal(brain)
    total = np.sum((on_sensors.T @ sum((parts.signal(row.parts) for row in deep), signal)) ** 2)
    for row in focal:
        is_rest[row.parts] = False
    rows = _fit_moments(head, candidates, focal, signal, on_sensors, config) if focal else []
    for row in rows:
        signal -= np.outer(_field(candidates, row), row.wave)
    _, sizes, waves = np.linalg.svd(on_sensors.T @ signal, full_matrices=False)
    # Where the draws have nothing but the rows, what is left is the error of the rows' fields.
    rest = np.sum((on_sensors.T @ parts.signal(np.flatnonzero(is_rest))) ** 2)
    for wave in waves[np.minimum(sizes**2, rest) > config.least_variance * total]:
        size = np.linalg.norm(field := signal @ wave)
        is_evident = not rows + deep and parts.share(brain) >= config.evident_share
        if size**2 >= config.least_visible or is_evident:
            members, moments = _map(head, candidates, field / size, config)
            peak = int(members[np.linalg.norm(moments, axis=1).argmax()])
            source = Source(peak, members, kind="widespread", confidence=0.0, confidence_error=0.0)
            rows.append(Row(source, moments, brain[:0], field / size, size * wave))
    weights = np.ones(len(rows))
    elsewhere = np.flatnonzero(is_rest & (parts.candidate != candidates.model.widespread))
    for k, amplitudes in enumerate(_amplitudes(parts, brain, rows)):
        if k < len(focal):
            is_own = is_rest[brain] | np.isin(brain, focal[k].parts)
            own, amplitudes = brain[is_own], amplitudes[is_own]
        else:  # It has no place of its own, so any activity with its waveform counts.
            sizes = np.linalg.norm(parts.fields[brain], axis=1)
            own, amplitudes = brain, sizes * np.abs(parts.waves[brain] @ rows[k].wave)
        each = np.bincount(parts.draw[own], amplitudes, parts.n_draws)
        is_there = each > 0.25 * np.sum(each**2) / np.sum(np.abs(each))
        is_there[parts.draw[rows[k].parts]] = True
        # A source with its waveform at another place shows only that its place is unsure.
        likeness = np.abs(parts.waves[elsewhere] @ rows[k].wave) / np.linalg.norm(rows[k].wave)
        is_alike = likeness > config.same_time * np.linalg.norm(parts.waves[elsewhere], axis=1)
        is_there[parts.draw[elsewhere[is_alike]]] = True
        weights[k] = is_there.mean()
    return rows + deep, np.r_[weights, [parts.share(row.parts) for row in deep]]


def _field(candidates: Candidates, row: Row) -> FloatArray:
    return np.einsum("no,nor->r", row.moments, candidates.gain(row.source.members))


def _fit_moments(
    head: Geometry,
    candidates: Candidates,
    rows: list[Row],
    signal: FloatArray,
    on_sensors: FloatArray,
    config: Config,
) -> list[Row]:
    """Fit the rows' moments to the posterior mean ``signal``, at their places and waveforms.

    That mean belongs to many places and skulls. It is free of noise, so it is matched at the
    sensors: whitening would ignore the loudest patterns, which are most of a real response.
    """
    changes, fields, owner, total = [], [], [], np.sum((on_sensors.T @ signal) ** 2)
    for k, row in enumerate(rows):
        own = row.moments[None]
        if row.source.kind == "point":
            own = np.linalg.norm(row.moments) * np.eye(row.moments.shape[1])[:, None]
            own = own if head.orient_scale is None else own * head.orient_scale[row.source.location]
        changes += list(own)
        fields += list(np.einsum("cno,nor->cr", own, candidates.gain(row.source.members)))
        owner += [k] * len(own)
        signal = signal - np.outer(_field(candidates, row), row.wave)
    free, waves = np.array(fields) @ on_sensors, np.array([row.wave for row in rows])[owner]
    left = on_sensors.T @ signal
    system = (free @ free.T) * (waves @ waves.T)
    system += config.moment_ridge * total * np.eye(len(owner))
    steps = np.linalg.solve(system, np.sum((free @ left) * waves, axis=1))
    moments = [row.moments for row in rows]
    for k, step, change in zip(owner, steps, changes, strict=True):
        moments[k] = moments[k] + step * change
    return [replace(row, moments=own) for row, own in zip(rows, moments, strict=True)]


def _amplitudes(parts: Parts, which: IntArray, rows: list[Row]) -> FloatArray:
    """Return the multiples of some rows' signals that best give each part's, (n_rows, n_parts)."""
    fields = np.reshape([row.field for row in rows], (len(rows), parts.fields.shape[1]))
    waves = np.reshape([row.wave for row in rows], (len(rows), parts.waves.shape[1]))
    matches = (fields @ parts.fields[which].T) * (waves @ parts.waves[which].T)
    return np.linalg.pinv((fields @ fields.T) * (waves @ waves.T), hermitian=True) @ matches


def _map(
    head: Geometry, candidates: Candidates, field: FloatArray, config: Config
) -> tuple[IntArray, FloatArray]:
    """Return the main part of a field's map over the cortex, and moments that give the field.

    The map is a sum of discs, or of dipoles where there are none. Their variances start from the
    prior and take a few of MacKay's steps, which leave out what the field does not call for.
    """
    layout, model = candidates.layout, candidates.model
    chosen = np.flatnonzero(layout.radius >= min(config.point_radius, layout.radius.max()))
    fields = candidates.fields(chosen)
    norms = np.linalg.norm(fields, axis=(1, 2)) + 1e-30
    fields /= norms[:, None, None]
    strengths = np.exp(model.places.candidates["log_strength"][chosen])
    variances, error = layout.prior[chosen] * strengths, model.error
    variances /= variances.sum()
    for _ in range(config.map_passes):
        is_kept = variances > 1e-3 * variances.max()
        chosen, fields, norms, variances = (x[is_kept] for x in (chosen, fields, norms, variances))
        flat = fields.reshape(-1, len(field))
        scaled = flat * np.repeat(variances, 3)[:, None].astype(np.float32)
        precision = np.linalg.inv(scaled.T @ flat + np.diag(error + 1e-12))
        matches = fields @ (precision @ field)
        standard = variances[:, None] * matches
        room = np.sum((flat @ precision.astype(np.float32)) * flat, axis=1).reshape(-1, 3).sum(1)
        variances = variances * np.sum(matches**2, axis=1) / np.maximum(room, 1e-30)
    standard = standard / norms[:, None]
    moments = np.zeros(head.axes.shape[:2])
    free = np.einsum("na,nao->no", standard, layout.free[chosen, :, : candidates.n_orient])
    is_disc = layout.disc[chosen] >= 0
    np.add.at(moments, layout.location[chosen[~is_disc]], free[~is_disc])
    if is_disc.any():
        chosen, standard, free = chosen[is_disc], standard[is_disc], free[is_disc]
        discs, axes = layout.discs[layout.disc[chosen]], head.axes[: len(layout.flux)]
        density = np.sum(standard * layout.along[chosen], axis=1) @ discs
        across = np.einsum("no,noi->ni", free, axes[layout.location[chosen]])
        across = discs.T @ (across / discs.sum(1)[:, None])
        moments[: len(axes)] += density[:, None] * layout.flux + np.einsum(
            "noi,ni->no", axes, across
        )
    sizes = np.linalg.norm(moments, axis=1)
    members = np.flatnonzero(sizes > config.outline * sizes.max())
    # What the weak locations gave is made up by the smallest change in the others.
    gain, sizes = candidates.gain(members) / candidates.unit, sizes[members, None]
    if head.orient_scale is not None:
        sizes = sizes * head.orient_scale[members]
    flat = (gain * sizes[..., None]).reshape(-1, len(field))
    missing = field - np.einsum("no,nor->r", moments[members], gain)
    cortex = flat.T @ flat
    change = flat @ np.linalg.solve(cortex + np.trace(cortex) * np.diag(error + 1e-12), missing)
    return members, (moments[members] + sizes * change.reshape(gain.shape[:2])) / candidates.unit
