"""What a chain is given, and what it changes. r is the rank, J the columns, N the candidates.

The columns are z_j / σ_j = Σ_k a_k s_kj + N(0, I), with the waveforms s_kj ~ N(0, h_k p_kj) and the
fields a_k = B m + e. Source k has one candidate, or a pair of them, for B.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...types import BoolArray, FloatArray, IntArray

Records = NDArray[Any]
#: The kinds of candidate. Those before ``WIDESPREAD`` are focal: they have a place and an error.
DIPOLE, DISC, ELSEWHERE, WIDESPREAD, CHANNEL = range(5)

CANDIDATE = np.dtype(
    [
        # B (3, r) is this times the three rows of ``gain[location]`` and ``discs[disc]``.
        ("mixture", "f4", (3, 4)),
        ("location", "i4"),
        ("disc", "i4"),
        ("kind", "i4"),
        ("cell", "i4"),  # -1 for one that is not in the source space
        ("log_prior", "f4"),
        ("log_strength", "f4"),  # The expected log h, less the typical one.
        ("energy_width", "f4"),  # The scale of Student's t about that.
    ],
    align=True,
)
SOURCE = np.dtype(
    [
        ("one", "i8"),  # Its candidate; -1 in a draw's slots that are off.
        ("two", "i8"),  # That one's partner, or -1.
        ("profile", "i8"),
        ("energy", "f8"),  # log h
        ("skull", "f8"),  # The conductivity over it, in standard deviations.
        ("moment", "f8", 6),
    ],
    align=True,
)
SHARED = np.dtype(
    [
        ("typical", "f8"),  # The typical log h.
        ("skull", "f8"),  # The head's conductivity, in standard deviations.
        ("log_error", "f8"),  # The head's factor on the variance of e.
        ("log_kind", "f8", 5),  # What the study adds to the log prior of each kind.
    ],
    align=True,
)


class Dictionary(NamedTuple):
    """The candidates' fields, and what one standard deviation of the skull adds to them."""

    candidates: Records  # (N,)
    gain: FloatArray  # (n_locations, 3, 2, r), single precision
    discs: FloatArray  # (n_discs, 2, r), single precision
    pair_correlation: float  # Of a pair's moments.


class Places(NamedTuple):
    """The prior over candidates, which are sorted by their cell in a lattice of cubes.

    A cell's index is linear in its coordinates. The lattice has an empty margin, so a step from any
    cell stays inside it.
    """

    candidates: Records  # (N,)
    allowed: BoolArray  # (S + 1, N): the candidates of S sources that are always on; of any other
    cumulative: FloatArray  # (N + 1,): the prior, summed
    jumps: IntArray  # Each candidate, as often as it is proposed from anywhere.
    log_jump: FloatArray  # (N,): the log of its share in those, single precision
    first: IntArray  # (n_cells + 1,): each cell's first candidate
    log_mass: FloatArray  # (n_cells,)
    mirror: IntArray  # (n_cells,): the cell across the midline, or -1
    strides: tuple[int, int, int]
    log_near: FloatArray  # The prior of a partner's cell, by its offset from the mirror image.
    log_pair: float  # The log odds of a pair against a single part.

    def proposing(self, counts: IntArray) -> "Places":
        """Let the proposals from anywhere give each candidate so many times."""
        jumps = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        return self._replace(jumps=jumps, log_jump=np.log(counts / len(jumps), dtype=np.float32))

    def favouring(self, visited: IntArray) -> "Places":
        """Let half of those proposals go where chains have been, so that they pass between modes.

        The ratio of proposals makes up for it: the posterior stays the same.
        """
        counts, each = np.bincount(self.jumps), len(self.jumps) // max(len(visited), 1) + 1
        return self.proposing(counts + each * np.bincount(visited, minlength=len(counts)))


class Profiles(NamedTuple):
    """The ways p in which a source may share its energy among the columns."""

    shares: FloatArray  # (n_profiles, J)
    columns_of: FloatArray  # (n_profiles, J + 1): each profile, summed over columns
    profiles_of: FloatArray  # (J, n_profiles + 1): prior times profile, summed over profiles


class Prior(NamedTuple):
    """The prior's numbers."""

    log_odds: float  # Of one more source.
    least_energy: float  # log h is at least this.
    most_energy: float  # The typical log h is uniform up to this.
    kind_shares: tuple[float, float, float]  # Of all dipoles, all discs, and widespread activity.
    kind_spread: float  # The standard deviation of what a study adds to their log odds.
    error_spread: float  # Of the head's log factor: Gaussian below 0, with a long tail above.
    skull_spread: float  # Of the skull over one source, about the head's.
    misfit_spread: float  # log σ² = max(u, 0), and u has the density (this + |u|)⁻³. 0: σ = 1.


class Model(NamedTuple):
    """The data and all that is assumed of them."""

    data: FloatArray  # (J, r)
    rank: int  # The entries beyond it are zero.
    dictionary: Dictionary
    places: Places
    profiles: Profiles
    prior: Prior
    error: FloatArray  # (r,): the variance of a focal source's e, before the head's factor
    cortex: FloatArray  # (r,): that of a widespread one, whose B is zero, along its own axes
    cortex_axes: FloatArray  # (r, r), as rows
    widespread: int  # That candidate. Those after it are single channels, whose e is zero.


class Waveforms(NamedTuple):
    """The Gaussian posterior of up to K waveforms, given the sources' fields."""

    n_on: IntArray  # (1,): how many sources are on
    data: FloatArray  # (J, r): the model's, divided by σ and by the root of the temperature
    squares: FloatArray  # zᵀz, (J,)
    fields: FloatArray  # a, (K, r)
    matches: FloatArray  # aᵀz, (K, J)
    mean: FloatArray  # (K, J)
    covariance: FloatArray  # (K, K, J)


class State(NamedTuple):
    """Where a chain is."""

    sources: Records  # (K,)
    shared: Records  # (1,)
    errors: FloatArray  # (5, r): the variance of each kind's e, along its axes
    misfit: FloatArray  # (J,): the variables u
    waveforms: Waveforms
