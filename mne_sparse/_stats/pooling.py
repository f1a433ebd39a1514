"""One problem from many subjects, and each subject's time courses for its sources.

The subjects' whitened lead fields are stacked, as if all their sensors were on one head, and
compressed as they arrive. Their data, turned the same way, add up to the pooled response. Each
subject's share of that sum is then a trial, so the default method runs on it unchanged.
"""

from dataclasses import dataclass

import numpy as np

from .._solvers.kernels.least_squares import unmixing
from .._solvers.types import FloatArray, Problem, Source

# Patterns of the stacked lead field that are kept: how many, and how weak.
_MOST_ROWS, _WEAKEST = 200, 1e-6
# How a subject's source may differ from the group's: radians, and metres per axis.
_TURN, _SHIFT = 0.3, 0.006


class Stack:
    """The lead fields of the subjects so far, in at most a few hundred rows."""

    def __init__(self) -> None:
        self.gain: FloatArray = np.zeros((0, 0), np.float32)
        self._turns: list[FloatArray] = []

    def add(self, gain: FloatArray) -> None:
        """Add a subject's lead field, shape (rows, n_columns)."""
        both = np.vstack([self.gain, gain]) if self._turns else gain
        values, vectors = np.linalg.eigh((both @ both.T).astype(float))
        kept = np.flatnonzero(values > _WEAKEST * values[-1])[::-1][:_MOST_ROWS]
        self._turns.append(vectors[:, kept].astype(np.float32))
        self.gain = self._turns[-1].T @ both

    def shares(self) -> list[FloatArray]:
        """Return for each subject the matrix U with which its lead field is ``U @ gain``."""
        shares, later = list[FloatArray](), np.eye(len(self.gain))
        for i, turn in reversed(list(enumerate(self._turns))):
            both = turn @ later
            later, own = np.split(both, [self._turns[i - 1].shape[1] if i else 0])
            shares.append(own)
        return shares[::-1]


def pooled(shares: list[FloatArray], responses: list[FloatArray]) -> FloatArray:
    """Return each subject's part (n_subjects, n_rows, n_times) of the pooled response.

    No subject is louder than the median one, so none decides the result.
    """
    sizes = np.array([np.linalg.norm(response) for response in responses])
    weights = np.minimum(np.median(sizes) / np.maximum(sizes, 1e-300), 1)
    return np.array([w * u.T @ r for w, u, r in zip(weights, shares, responses, strict=True)])


def interpolations(gain: FloatArray, shares: list[FloatArray]) -> list[FloatArray]:
    """Return each subject's map from their own rows to those of a stacked lead field.

    It fills in what a subject did not record, as if the whole brain were active.
    """
    brain = (gain @ gain.T).astype(float)
    return [brain @ u.T @ np.linalg.pinv(u @ brain @ u.T, 1e-6, True) for u in shares]


@dataclass(frozen=True)
class Flexible:
    """The group's sources, as pooled fields (rows, k) and the ways (k, rows, n) each may differ."""

    fields: FloatArray
    tangents: FloatArray

    @classmethod
    def of(cls, problem: Problem, sources: list[Source], fields: FloatArray) -> "Flexible":
        """Let each source turn and shift like the dipole at its place, if it has one."""
        gain = problem.sensor_gain.reshape(len(fields), -1, problem.n_orient)
        tangents = np.zeros((len(sources), len(fields), problem.n_orient + 3))
        for tangent, source, field in zip(tangents, sources, fields.T, strict=True):
            if source.kind == "widespread":
                continue
            own = gain[:, source.location].astype(float)
            moment = np.linalg.lstsq(own, field, rcond=1e-2)[0]
            offsets = problem.positions - problem.positions[source.location]
            near = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")[:30]
            changes = (gain[:, near] - own[:, None]) @ moment
            slopes = np.linalg.lstsq(offsets[near], changes.T, rcond=0.1)[0].T
            tangent[:] = np.hstack([_TURN * np.linalg.norm(moment) * own, _SHIFT * slopes])
            tangent -= np.outer(field, field @ tangent) / (field @ field)
        return cls(fields, tangents)

    def filters(self, share: FloatArray, response: FloatArray) -> FloatArray:
        """Return a subject's map (k, rows) to amplitudes, adapted to its pooled response.

        The changes keep each field's own part, so an amplitude has the same sign and unit in
        everyone.
        """
        fields, tangents = share @ self.fields, share @ self.tangents
        k, _, n = tangents.shape
        waves = np.linalg.pinv(fields, rcond=1e-2) @ response
        left = response - fields @ waves
        free = np.hstack(list(tangents))
        free = free - fields @ np.linalg.lstsq(fields, free, rcond=1e-2)[0]
        # The noise that matters is what is left along the sources' own waveforms.
        noise = np.sum((left @ waves.T) ** 2) / (np.sum(waves**2) * max(len(left) - k, 1) + 1e-300)
        each, weight = np.repeat(waves, n, axis=0), 1 / max(noise, 1e-6)
        precision = np.eye(k * n) + weight * (free.T @ free) * (each @ each.T)
        steps = np.linalg.solve(precision, weight * np.sum((free.T @ left) * each, axis=1))
        return unmixing(fields + np.einsum("krn,kn->rk", tangents, steps.reshape(k, n)))


def prevalence(
    courses: FloatArray, filters: list[FloatArray], responses: list[FloatArray]
) -> FloatArray:
    """Return the share of subjects who have each source's waveform, at two standard errors.

    A subject's course (n_subjects, k, n_times) is matched with the others' mean. Its noise is that
    of the patterns that no source makes, along the same waveform.
    """
    unit = courses / (np.linalg.norm(courses, axis=(1, 2), keepdims=True) + 1e-300)
    others, present = unit.sum(0) - unit, []
    for own, waves, mapping, response in zip(courses, others, filters, responses, strict=True):
        matched = response @ waves.T
        left = matched - np.linalg.lstsq(mapping, mapping @ matched)[0]
        noise = np.sqrt(np.sum(left**2, axis=0) / max(len(left) - len(mapping), 1))
        present.append(np.sum(own * waves, axis=1) > 2 * noise * np.linalg.norm(mapping, axis=1))
    return np.mean(present, axis=0)
