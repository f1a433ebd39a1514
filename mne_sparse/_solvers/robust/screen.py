"""A quick look for activity at every coarse location and in every profile."""

from dataclasses import dataclass

import numpy as np

from ..types import FloatArray, IntArray
from .columns import Columns


@dataclass(frozen=True)
class Look:
    """For each profile, the best location and a rough log posterior; and the matches (d, n, J)."""

    where: IntArray
    merit: FloatArray
    matches: FloatArray


@dataclass(frozen=True)
class Screen:
    """An orthonormal basis of each coarse location's fields, shape (d, n, rank)."""

    bases: FloatArray

    @classmethod
    def of(cls, gain: FloatArray) -> "Screen":
        """Orthonormalise blocks (d, n, rank). Directions that are all but silent stay small."""
        bases: list[FloatArray] = []
        least = 1e-3 * np.einsum("dnr,dnr->n", gain, gain) + 1e-30
        for column in gain:
            for before in bases:
                column = column - before * np.einsum("nr,nr->n", before, column)[:, None]
            bases.append(column / np.sqrt(np.einsum("nr,nr->n", column, column) + least)[:, None])
        return cls(np.array(bases, np.float32))

    def overlaps(self, field: FloatArray) -> FloatArray:
        """Return how much of a field's squared length each location can make."""
        match = self.bases @ field.astype(np.float32)
        return np.einsum("dn,dn->n", match, match)

    def look(self, data: FloatArray, columns: Columns) -> Look:
        """Weigh each location's power in some data by each of the columns' profiles."""
        (d, n, rank), profiles = self.bases.shape, columns.profiles
        matches = (self.bases.reshape(-1, rank) @ data.astype(np.float32)).reshape(d, n, -1)
        power = profiles.astype(np.float32) @ np.einsum("dnj,dnj->jn", matches, matches)
        where = power.argmax(1)
        excess = power[np.arange(len(where)), where] - d
        ratio, dof = np.maximum(1 + excess, 1), 1 / np.sum(profiles**2, axis=1)
        merit = dof / 2 * (ratio - 1 - np.log(ratio)) + 1e-3 * excess + columns.log_prior
        return Look(where, merit, matches)
