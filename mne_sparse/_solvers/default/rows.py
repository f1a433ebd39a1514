"""From the draws to the rows of the table: their modes in place and time."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..types import FloatArray, Geometry, IntArray, Source
from .candidates import Candidates
from .config import Config
from .observations import Observations
from .parts import Parts
from .uncertainty import confidence, response_probabilities, spread

# Parts that are tried as the middle of a row.
_MOST_TRIED = 300


@dataclass(frozen=True)
class Row:
    """A source, and the posterior mean of its signal over all draws, with or without it."""

    source: Source
    moments: FloatArray  # (n_members, n_orient), which give about the ``field``
    parts: IntArray
    field: FloatArray  # (r,), of unit length
    wave: FloatArray  # (n_columns,)


@dataclass(frozen=True)
class _Focal:
    """The parts that have a place: where they lie, and when they are active."""

    index: IntArray  # Among all parts.
    draw: IntArray
    points: FloatArray  # (n, 3)
    envelopes: FloatArray  # (n, n_stretches), of unit length

    @classmethod
    def of(
        cls,
        head: Geometry,
        observations: Observations,
        candidates: Candidates,
        parts: Parts,
        least: float,
        n_fixed: int,
    ) -> "_Focal":
        """Select those that add at least the energy ``least``, and the first that must exist."""
        is_active = (parts.energies >= least) | (parts.slot < n_fixed)
        is_focal = parts.candidate < len(candidates.layout.prior)
        index = np.flatnonzero(is_focal & is_active)
        points = head.positions[candidates.layout.location[parts.candidate[index]]]
        envelopes = np.sqrt(parts.waves[index] ** 2 @ observations.stretches.astype(np.float32))
        envelopes /= np.linalg.norm(envelopes, axis=1, keepdims=True) + 1e-30
        return cls(index, parts.draw[index], points, envelopes)


def _gather(focal: _Focal, n_draws: int, config: Config) -> list[IntArray]:
    """Group the parts into rows, with at most one of a draw in each; the densest first."""
    points, envelopes, draw, groups = focal.points, focal.envelopes, focal.draw, list[IntArray]()
    if not len(points):
        return groups

    def cost(at: FloatArray, envelope: FloatArray) -> FloatArray:
        return cdist(at, points) + config.time_weight * (1 - envelope @ envelopes.T)

    tried = np.unique(np.linspace(0, len(points) - 1, _MOST_TRIED).astype(int))
    likeness = cost(points[tried], envelopes[tried]).astype(np.float32) / config.near
    likeness = np.exp(-0.5 * likeness**2)
    free, untried, misses = np.ones(len(points), bool), np.ones(len(tried), bool), 0
    while (untried := untried & free[tried]).any() and misses < 3:
        best = int(np.argmax(likeness @ free.astype(np.float32) * untried))
        centre, envelope, untried[best] = points[tried[best]], envelopes[tried[best]], False
        for _ in range(3):
            costs = cost(centre[None], envelope[None])[0]
            close = np.flatnonzero(free & (costs < config.row_reach))
            close = close[np.argsort(costs[close], kind="stable")]
            members = close[np.unique(draw[close], return_index=True)[1]]
            centre, envelope = _median(points[members], centre), envelopes[members].mean(0)
            envelope /= np.linalg.norm(envelope) + 1e-30
        # A source that surely exists gets a row, however unsure its place is.
        is_evident = not groups and len(np.unique(draw)) >= config.evident_share * n_draws
        if len(members) < config.least_share * n_draws and not is_evident:
            untried &= costs[tried] > config.row_reach / 2
            misses += 1
            continue
        is_same = cdist(centre[None], points)[0] <= config.near
        is_same &= free & (envelopes @ envelope > config.same_time)
        groups.append(np.union1d(members, np.flatnonzero(is_same)))
        free[groups[-1]] = False
    return groups


def _median(points: FloatArray, centre: FloatArray) -> FloatArray:
    """Move towards the geometric median, by Weiszfeld's steps."""
    for _ in range(3):
        weights = 1 / (cdist(centre[None], points)[0] + 2e-3)
        centre = weights @ points / weights.sum()
    return centre


def focal_rows(
    head: Geometry,
    observations: Observations,
    candidates: Candidates,
    searched: Parts,
    seeded: Parts | None,
    config: Config,
) -> list[Row]:
    """Return a row for each mode of the focal parts of a free search, or else for each seed.

    The ``seeded`` parts are drawn under a prior with one source in each seed, in its first slots.
    """
    parts, layout, rows = seeded or searched, candidates.layout, list[Row]()
    n_fixed, least = int(observations.is_present), config.least_visible
    focal = found = _Focal.of(head, observations, candidates, searched, least, n_fixed)
    if seeded:
        n_seeds = len(observations.seeds)
        focal = _Focal.of(head, observations, candidates, seeded, least, n_seeds)
        slots = seeded.slot[focal.index]
        groups: list[IntArray] = [np.flatnonzero(slots == k) for k in range(n_seeds)]
    else:
        groups = _gather(focal, parts.n_draws, config)
        # Parts that fit the noise here and there gather too, but their mean has no signal.
        sizes = [np.linalg.norm(parts.signal(focal.index[group]), 2) for group in groups]
        groups = [own for k, own in enumerate(groups) if not k or sizes[k] ** 2 >= least]
    error = parts.error_factor * candidates.model.error
    responds = response_probabilities(observations, candidates, searched, config)[found.index]
    for k, group in enumerate(groups):
        own = focal.index[group]
        chosen = parts.candidate[own]
        field, wave, amplitudes = parts.mean(own)
        size, radii = np.linalg.norm(field) or 1.0, layout.radius[chosen]
        field, taken = field / size, [row.source.location for row in rows]
        # Against a strong source, the error of a field counts for more than the noise.
        weights = 1 / (1 / size**2 + error)
        if np.mean(radii > config.patch_radius) > config.patch_share:
            members, moments = _mean_disc(head, candidates, parts, own, amplitudes, config)
            at = _medoid(head.positions, members, focal.points[group], taken)
            made = np.einsum("no,nor->r", moments, candidates.gain(members))
            moments *= (made * weights) @ field / ((made * weights) @ made + 1e-300)
            extent = float(radii[radii > 0].mean())
            kind = "patch" if config.use_normals and extent < config.region_radius else "region"
        else:
            at = _medoid(head.positions, layout.location[chosen], focal.points[group], taken)
            members, kind = np.array([at]), "point"
            moments = _dipole(head, candidates, at, field, weights)[None]
            # A point has no size only where the folds are known, and a wide disc is ruled out.
            is_told = config.use_normals and layout.discs.shape[0]
            extent = 0.0 if is_told and np.mean(radii > config.point_radius) < 0.1 else np.nan
        envelope = focal.envelopes[group].mean(0)
        is_active = found.envelopes @ envelope > config.least_overlap * np.linalg.norm(envelope)
        distances = np.linalg.norm(found.points[is_active] - head.positions[at], axis=1)
        share, doubt = confidence(
            distances, responds[is_active], found.draw[is_active], searched, config
        )
        outline = float(np.sqrt(np.mean(radii**2)))
        probability, radius = spread(
            head.positions, layout.location[chosen], at, layout.spacing, outline, config
        )
        if seeded and len(observations.seeds[k]) == 1:  # Its place was given, not estimated.
            probability, radius = (np.arange(len(probability)) == at).astype(float), np.nan
        source = Source(
            at, members, radius, extent, probability, kind, confidence=share, confidence_error=doubt
        )
        rows.append(Row(source, moments, own, field, size * wave))
    return rows


def _medoid(positions: FloatArray, choices: IntArray, points: FloatArray, taken: list[int]) -> int:
    """Return the location that is nearest to some points on average, and is no other row's."""
    choices = np.unique(choices)
    distances = cdist(positions[choices], points[:: len(points) // 300 + 1]).mean(1)
    return int(choices[np.argmin(distances + np.isin(choices, taken))])


def _dipole(
    head: Geometry, candidates: Candidates, at: int, field: FloatArray, weights: FloatArray
) -> FloatArray:
    """Return the moment that best gives a unit field at one location, in the forward as given."""
    scale = np.ones(head.axes.shape[1]) if head.orient_scale is None else head.orient_scale[at]
    gain = scale[:, None] * candidates.gain(np.array([at]))[0]
    # The prior keeps small what the sensors hardly see, such as a radial moment in MEG.
    system = (gain * weights) @ gain.T + np.sum(gain**2) * np.eye(len(gain))
    moment = np.linalg.solve(system, (gain * weights) @ field)
    made = moment @ gain
    return scale * moment * ((made * weights) @ field) / ((made * weights) @ made + 1e-300)


def _mean_disc(
    head: Geometry,
    candidates: Candidates,
    parts: Parts,
    own: IntArray,
    amplitudes: FloatArray,
    config: Config,
) -> tuple[IntArray, FloatArray]:
    """Return the members of the mean of some parts' discs, and their moments up to a factor."""
    layout, chosen = candidates.layout, parts.candidate[own]
    wide = chosen[is_disc := layout.radius[chosen] > 0]
    standard = amplitudes[is_disc, None] * parts.moments[own[is_disc]]
    # Discs on opposite banks of a sulcus make one field with opposite signs.
    density = np.sum(standard * layout.along[wide], axis=1) @ layout.discs[layout.disc[wide]]
    members = np.flatnonzero(np.abs(density) > config.outline * np.abs(density).max())
    turned = np.einsum(
        "na,nao,noi->i",
        standard,
        layout.free[wide, :, : head.axes.shape[1]],
        head.axes[layout.location[wide]],
    )
    shares = np.abs(density[members]) / np.abs(density).sum()
    moments = density[members, None] * layout.flux[members]
    return members, moments + shares[:, None] * (head.axes[members] @ turned)
