"""Candidates of one kind, ready to be scanned."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..types import FloatArray, IntArray
from .scan import Scan, Target


def log_sum(values: FloatArray) -> float:
    """Return the logarithm of a sum, given those of its terms."""
    top = values.max()
    return float(top + np.log(np.exp(values - top).sum()))


@dataclass(frozen=True, eq=False)
class Family:
    """Candidates of one kind, scaled so that their moments are standard normal.

    Attributes
    ----------
    gain : ndarray, shape (d, n, rank)
        The candidates' lead fields.
    log_share : float
        The log prior probability of the kind.
    log_prior : ndarray, shape (n,)
        That of each candidate, within its kind.
    locations, sizes : ndarray of int, shape (n_parts, n) and (n,)
        Where the parts are, and their index among the radii.
    roots : ndarray, shape (n, n_parts * n_axes, d)
        From a standardised moment to the parts' own.
    names : sequence of str
        Of artefacts, which have no parts.
    """

    gain: FloatArray
    log_share: float
    log_prior: FloatArray
    locations: IntArray
    sizes: IntArray
    roots: FloatArray
    names: Sequence[str] = ()

    @cached_property
    def grams(self) -> FloatArray:
        """GᵀG of each candidate, shape (d, d, n)."""
        blocks = self.gain.transpose(1, 0, 2)
        return np.ascontiguousarray((blocks @ blocks.transpose(0, 2, 1)).transpose(1, 2, 0))

    def scan(self, target: Target) -> tuple[Scan, FloatArray]:
        """Return the fit of each candidate, and its log posterior up to a constant."""
        scan = Scan(self.gain, self.grams, target)
        return scan, scan.evidence + self.log_prior + self.log_share
