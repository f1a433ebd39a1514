"""Whether subjects' differences have a source, by sign flips that repeat the search for it.

The statistic is the largest power of a dipole in a stretch of time, over the whole brain and over
stretches of all lengths. Everything that scales it comes from squares, which no sign changes, so
the test is exact if each subject's difference is as likely as its opposite.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from .._solvers.kernels.background import inverse_root
from .._solvers.kernels.resampling import resample, sign_patterns
from .._solvers.types import FloatArray, Geometry, IntArray, Source

# Metres between the dipoles, and the standard deviation of the shortest stretch in seconds.
_SPACING, _SHORTEST = 0.025, 0.012
N_FLIPS, _BATCH = 1000, 50
# The cosines over which the noise is whitened in time, and what is added to any covariance.
_N_COSINES, _LOADING = 64, 0.1


@dataclass(frozen=True)
class Scan:
    """Subjects' differences, searched in two metrics.

    Whitened by their own covariance, they show a focal effect best. That suppresses a broad
    effect, which looks like the loudest noise, so they are also searched as they are.
    """

    views: list["_View"]

    @classmethod
    def of(
        cls,
        parts: FloatArray,
        times: FloatArray,
        gain: FloatArray,
        head: Geometry,
        seeds: Sequence[IntArray] = (),
    ) -> "Scan":
        """Prepare differences (n_subjects, n_rows, n_times) for a lead field of those rows.

        With ``seeds``, only those sets of locations are searched.
        """
        features = (parts @ _stretches(parts, times)).transpose(0, 2, 1)
        features /= np.sqrt(np.mean(features**2, axis=(0, 2), keepdims=True)) + 1e-300
        flat, plain = features.reshape(-1, len(gain)), np.eye(len(gain))
        spacing = min(_SPACING, np.ptp(head.positions, axis=0).max() / 5 + 1e-9)
        cells = head.positions // spacing
        places = np.concatenate(
            [
                own[np.unique(cells[own], axis=0, return_index=True)[1]]
                for own in seeds or [np.arange(len(cells))]
            ]
        )
        dipoles = gain.reshape(len(gain), len(head.positions), -1)[:, places].transpose(1, 0, 2)
        whiteners = inverse_root(flat.T @ flat / len(flat) + _LOADING * plain), plain
        return cls([_View(features, dipoles, whitener) for whitener in whiteners])

    def without(self, fields: FloatArray) -> "Scan":
        """Project out some fields (n_rows, k)."""
        return Scan([view.without(fields) for view in self.views])

    def peak(self) -> tuple[float, FloatArray, FloatArray, FloatArray]:
        """Return the p-value, and the clearest peak's whitener, summed data and dipole."""
        found = [view.statistics() for view in self.views]
        nulls = np.array([null for _, null in found], float)
        scores = (nulls - nulls.mean(1, keepdims=True)) / (nulls.std(1, keepdims=True) + 1e-12)
        view, observed = self.views[best := int(scores[:, 0].argmax())], found[best][0]
        stretch, place = np.unravel_index(observed.argmax(), observed.shape)
        p_value = float(np.mean(scores.max(0) >= scores[best, 0] - 1e-4))
        data = view.whitener @ view.features[:, stretch].sum(0)
        return p_value, view.whitener, data, view.bases[..., place]

    def p_value(self) -> float:
        """Return the p-value of the clearest dipole and stretch."""
        return self.peak()[0]

    def source_p_values(self, fields: FloatArray, sources: tuple[Source, ...]) -> FloatArray:
        """Return a p-value for each of some sources, whose fields are (n_rows, k).

        The clearest peak belongs to the source, or pair, that explains most of it. That is
        projected out, and the test is repeated for the rest.
        """
        p_values, scan, so_far = np.ones(len(sources)), self, 0.0
        left = {frozenset({i, source.pair} - {-1}) for i, source in enumerate(sources)}
        while left:
            p_value, whitener, data, dipole = scan.peak()
            peak, units = dipole.T @ (dipole @ data), sorted(map(sorted, left))
            bases = [np.linalg.qr(whitener @ fields[:, unit])[0] for unit in units]
            best = units[int(np.argmax([peak @ basis @ (basis.T @ data) for basis in bases]))]
            p_values[best] = so_far = max(so_far, p_value)
            left, scan = left - {frozenset(best)}, scan.without(fields[:, best])
        return p_values


@dataclass(frozen=True)
class _View:
    features: FloatArray  # (n_subjects, n_stretches, n_rows)
    dipoles: FloatArray  # (n_places, n_rows, n_orient)
    whitener: FloatArray  # (n_rows, n_rows)

    def without(self, fields: FloatArray) -> "_View":
        basis = np.linalg.qr(self.whitener @ fields)[0]
        return _View(self.features, self.dipoles, self.whitener - basis @ (basis.T @ self.whitener))

    @cached_property
    def bases(self) -> FloatArray:
        """Return orthonormal fields (n_orient, rank, n_places). Silent directions stay small."""
        axes, sizes, _ = np.linalg.svd(self.whitener @ self.dipoles, full_matrices=False)
        shares = sizes / np.hypot(sizes, 0.03 * sizes[:, :1] + 1e-300)
        return (axes * shares[:, None]).T.astype(np.float32)

    def statistics(self) -> tuple[FloatArray, FloatArray]:
        """Return the statistic (n_stretches, n_places), and its maximum under each set of signs.

        The first set flips none.
        """
        n, n_stretches, rank = self.features.shape
        matches = (self.features.reshape(-1, rank) @ self.whitener.T).astype(
            np.float32
        ) @ self.bases
        matches = matches.reshape(len(matches), n, n_stretches, -1)
        level = np.einsum("oiwp,oiwp->wp", matches, matches)
        # A few subjects measure one dipole's variance poorly, so the stretch's mean has a share.
        matches /= np.sqrt(level + level.mean(1, keepdims=True) + 1e-30)
        flat = matches.reshape(-1, n, level.size)

        def power(signs: FloatArray) -> FloatArray:
            sums = signs @ flat
            return np.einsum("obf,obf->bf", sums, sums)

        patterns = sign_patterns(n, N_FLIPS).astype(np.float32)
        null = resample(lambda signs: power(signs).max(1), patterns, _BATCH)
        return power(patterns[:1]).reshape(level.shape), null


def _stretches(parts: FloatArray, times: FloatArray) -> FloatArray:
    """Return weights (n_times, n_stretches): bells of all widths, and their matched filters."""
    length, bells = float(np.ptp(times)), [np.ones((len(times), 1))]
    width, shortest = length / 4, max(min(_SHORTEST, length / 16), length / 100)
    while len(times) > 1 and width >= shortest and width >= length / (len(times) - 1) / 2:
        middles = np.linspace(times[0], times[-1], round(length / width / 1.5) + 1)
        bells.append(np.exp(-0.5 * ((times[:, None] - middles) / width) ** 2))
        width /= 2
    plain = np.hstack(bells)
    # Slow noise is the loudest, and a matched filter takes it out with the time around the bell.
    cosines = fft.dct(np.eye(len(times)), norm="ortho", axis=0)[:_N_COSINES]
    slow = parts.reshape(-1, len(times)) @ cosines.T
    cov = slow.T @ slow
    cov += (_LOADING * cov.diagonal().mean() + 1e-300) * np.eye(len(cov))
    return np.hstack([plain, cosines.T @ np.linalg.solve(cov / cov.max(), cosines @ plain)])


def explained_share(parts: FloatArray, left: FloatArray) -> float:
    """Return how much of what subjects (n_subjects, ...) have in common is not in ``left``.

    Only products of different subjects count, so that noise adds nothing.
    """
    total, rest = (np.sum(x.sum(0) ** 2) - np.sum(x**2) for x in (parts, left))
    return float(1 - rest / total) if total > 0 else 0.0
