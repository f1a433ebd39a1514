"""Whether there is a response at all. Real noise is brain activity too, and looks like sources."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import orth

from ..kernels.background import inverse_root, unwhitener
from ..kernels.resampling import resample
from ..types import FloatArray
from .config import Config
from .observations import Observations

# Patterns of signs that are tried, and how many at a time.
_N_FLIPS, _BATCH = 199, 20
# Locations at which the statistic is computed, and the modes of a widespread field.
_N_PLACES, _N_MODES = 300, 6


def can_flip(observations: Observations, config: Config) -> bool:
    """Tell whether the replicates have enough patterns of signs for the test's level."""
    return bool(sum(map(len, observations.replicates)) > 2 - np.log2(config.false_alarms))


def sign_flip_test(observations: Observations, config: Config, rng: np.random.Generator) -> bool:
    """Tell whether the replicates' sum stands out from their sums with random signs.

    One statistic is the largest power of a dipole in any profile, after whitening. That suppresses
    a widespread response, which looks like the loudest noise, so the other is the largest power in
    the strongest patterns of the sensors. Suspect channels and the eyes are left out.
    Both whitening and patterns come from the plain second moment, which no sign changes, and each
    coefficient is scaled to one size, so that a few loud trials do not decide.
    """
    sensors, channels = observations.sensors, observations.suspects + observations.bad_channels
    artefacts = np.column_stack([sensors.projector[:, channels], *observations.eyes.values()])
    basis = orth(observations.whitener @ artefacts)
    whitener = np.eye(len(basis)) - basis @ basis.T
    replicates = [whitener.astype(np.float32) @ own for own in observations.replicates]
    flat = np.hstack([np.hstack(list(own)) for own in replicates])
    second = (flat @ flat.T).astype(float) / observations.columns.shape[1]
    turn = inverse_root(second + (second.diagonal().mean() or 1) * np.eye(len(second)))
    colour = unwhitener(sensors, observations.whitener) / sensors.units[:, None]
    modes = np.linalg.eigh(colour @ second @ colour.T)[1][:, -_N_MODES:].T @ colour
    modes /= np.sqrt(np.sum((modes @ second) * modes, axis=1, keepdims=True)) + 1e-300
    views = []
    for rows, bases in (
        (turn, _bases(observations, turn @ whitener)),
        (modes, np.eye(len(modes), dtype=np.float32)[:, :, None]),
    ):
        scaled = [rows.astype(np.float32) @ own for own in replicates]
        scaled = [own / np.sqrt(np.mean(own**2, 1, keepdims=True) + 1e-30) for own in scaled]
        scaled = [own / np.sqrt(np.sum(own**2, 0).mean(0) + 1e-30) for own in scaled]
        views.append((scaled, bases))
    profiles = observations.profiles.astype(np.float32)
    sizes, log_prior = 1 / np.sum(profiles**2, axis=1), np.log(observations.prior)

    counts = [len(own) for own in replicates]
    level = max(config.false_alarms**config.alpha, 1 / (_N_FLIPS + 1))

    def statistics(signs: FloatArray) -> list[float]:
        found, by_condition = [], np.split(signs, np.cumsum(counts)[:-1])
        for scaled, bases in views:
            data = np.hstack(
                [np.tensordot(s, own, 1) for s, own in zip(by_condition, scaled, strict=True)]
            )
            power = profiles @ np.sum((data.T @ bases) ** 2, axis=0)
            ratio = np.maximum(np.max(power, axis=1) / len(bases), 1)
            found.append(np.max(len(bases) * sizes / 2 * (ratio - 1 - np.log(ratio)) + log_prior))
        return found

    def verdict(values: FloatArray) -> bool | None:
        """Return the test's outcome, or None while further signs could change it."""
        # A set of signs counts by its better rank, so neither statistic's scale matters.
        ranks = np.sum(values[:, None] <= values, axis=1).min(1)
        if ranks[0] > level * (_N_FLIPS + 1):
            return False
        if np.any(values[0] > values[1:].mean(0) + 10 * np.maximum(values[1:].std(0), 1)):
            return True
        return bool(np.mean(ranks <= ranks[0]) <= level) if len(values) > _N_FLIPS else None

    values = resample(
        lambda some: [statistics(signs) for signs in some],
        _random_signs(counts, rng),
        _BATCH,
        is_decided=lambda values: verdict(values) is not None,
    )
    return bool(verdict(values))


def _random_signs(counts: list[int], rng: np.random.Generator) -> Iterator[FloatArray]:
    """Yield the true signs of each condition's replicates, and then others without end."""
    yield np.ones(sum(counts), np.float32)
    while True:
        signs = np.concatenate([rng.choice(np.array([-1, 1], np.float32), n) for n in counts])
        if abs(signs.sum()) < len(signs):  # The true signs are counted once.
            yield signs


def _bases(observations: Observations, turn: FloatArray) -> FloatArray:
    """Return orthonormal fields of dipoles all over the brain, shape (3, rank, n)."""
    gain = observations.sensors.sensor_gain
    starts = 3 * np.unique(np.linspace(0, gain.shape[1] // 3 - 1, _N_PLACES).astype(int))
    columns = np.minimum(starts + np.arange(3)[:, None], gain.shape[1] - 1)
    bases = turn @ observations.whitener @ gain[:, columns].transpose(1, 0, 2)
    least = 1e-3 * np.einsum("drn,drn->n", bases, bases) + 1e-300
    for i, column in enumerate(bases):  # Directions that are all but silent stay small.
        for before in bases[:i]:
            column -= before * np.einsum("rn,rn->n", before, column)
        column /= np.sqrt(np.einsum("rn,rn->n", column, column) + least)
    return bases.astype(np.float32)
