"""What a chain is given, and what it changes. r is the rank, J the columns, N the candidates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np

from ...types import BoolArray, FloatArray, IntArray

#: Infinities and NaN keep their meaning; sums may be reordered, so that loops are vectorised.
# No approximate roots or reciprocals: they gain no time, and differ between processors.
OPTIONS: dict[str, Any] = dict(
    nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"}
)
# The chain allocates nothing, so it counts no references: that would take most of its time.
OPTIONS["_nrt"] = False
_INNER: dict[str, Any] = OPTIONS | dict(no_cpython_wrapper=True, no_cfunc_wrapper=True)
compiled: Any = numba.njit(**_INNER)
inlined: Any = numba.njit(**_INNER, forceinline=True)


class Places(NamedTuple):
    """The prior over candidates, which are sorted by their cell in a lattice of cubes.

    Candidates that are not brain come last, in cell -1. A cell's index is linear in its
    coordinates, and the lattice has an empty margin, so a step from any cell stays inside it.
    """

    log_prior: FloatArray  # (N,)
    cumulative: FloatArray  # (N + 1,): the prior, summed
    jumps: FloatArray  # (N + 1,): the same for proposals from anywhere
    log_jump: FloatArray  # (N,)
    cell: IntArray  # (N,)
    first: IntArray  # (n_cells + 1,): each cell's first candidate
    log_mass: FloatArray  # (n_cells,)
    mirror: IntArray  # (n_cells,): the cell across the midline, or -1
    strides: IntArray  # (3,)
    log_near: FloatArray  # The prior of a partner's cell, by its offset from the mirror image.
    log_pair: float  # The log odds of a pair against a single part.


class Model(NamedTuple):
    """Columns z_j / σ_j = Σ_k a_k s_kj + N(0, I), with a_k = B_n m + e and s_kj ~ N(0, h_k p_kj).

    B_n (3, r) is ``free[n] @ gain[location[n]] + outer(along[n], discs[disc[n]])``, scaled to unit
    length. Those hold a field, and what one standard deviation of the skull's conductivity adds.
    The ``widespread`` candidate has B = 0, and its e is a field of the whole cortex.
    """

    data: FloatArray  # (J, r)
    gain: FloatArray  # (n_locations, 3, 2, r), single precision as the next three are
    discs: FloatArray  # (n_discs, 2, r)
    free: FloatArray  # (N, 3, 3)
    along: FloatArray  # (N, 3)
    location: IntArray  # (N,)
    disc: IntArray  # (N,): -1 for none
    kind_shares: FloatArray  # (3,): the prior of all dipoles, all discs, and widespread activity
    kind_spread: float  # The standard deviation of what a study adds to their log odds.
    error: FloatArray  # (r,): the variance of e, before the head's own factor
    error_spread: float  # Of its logarithm: Gaussian below 0, and narrow with a long tail above.
    cortex: FloatArray  # (r,): the variance of a widespread field
    misfit_spread: float  # log σ² = max(u, 0), and u has the density (this + |u|)⁻³. 0: σ = 1.
    skull_spread: float  # Of the skull over one source, about the head's.
    n_brain: int  # The candidates from this one on are not in the source space.
    widespread: int  # The candidates after this one are single channels, which have no error.
    allowed: BoolArray  # (S + 1, N): the candidates of S sources that are always on; of any other
    rank: int  # The rows beyond it are zero.
    pair_correlation: float
    log_strength: FloatArray  # (N,): the expected log energy, less the typical one
    energy_width: FloatArray  # (N,): the scale of Student's t about that
    least_energy: float  # log h is at least this
    most_energy: float  # The typical log energy is uniform up to this.
    profiles: FloatArray  # p, (n_profiles, J)
    columns_of: FloatArray  # (n_profiles, J + 1): each profile, summed over columns
    profiles_of: FloatArray  # (J, n_profiles + 1): prior times profile, summed over profiles
    log_odds: float  # Of one more source.


class State(NamedTuple):
    """Up to K sources, and the Gaussian posterior of their waveforms given their fields."""

    n_on: IntArray  # (1,): how many are on
    typical: FloatArray  # (1,): the typical log energy
    mean_skull: FloatArray  # (1,): the conductivity, in standard deviations
    skull: FloatArray  # (K,): that over each source
    log_kind: FloatArray  # (3,): what the study adds to the log prior of each kind
    log_error: FloatArray  # (1,): the head's factor on the variance of e
    errors: FloatArray  # (3, r): that variance; that of a widespread field; zeros, for a channel
    misfit: FloatArray  # (J,): the variables whose positive parts are log σ²
    parts: IntArray  # (K, 2): the candidate, and its partner or -1
    moments: FloatArray  # (K, 6)
    profile: IntArray  # (K,)
    energy: FloatArray  # (K,): log h
    maps: FloatArray  # a, (K, r)
    data: FloatArray  # (J, r): the model's, divided by σ and by the root of the temperature
    matches: FloatArray  # aᵀz, (K, J)
    mean: FloatArray  # (K, J)
    covariance: FloatArray  # (K, K, J)


class Work(NamedTuple):
    """Scratch arrays."""

    order: IntArray  # (K,)
    block: FloatArray  # B of one or two parts, (6, r), single precision
    weights: FloatArray  # (r,), single precision
    probes: FloatArray  # (K + 7, r), single precision
    products: FloatArray  # (K + 7, 6)
    system: FloatArray  # (7, 7)
    overlap: FloatArray  # (K,)
    shared: FloatArray  # (K, J)
    match: FloatArray  # (J,)
    room: FloatArray  # (J,)
    wave: FloatArray  # (J,)
    pull: FloatArray  # (r,)
    field: FloatArray  # (r,)
    others: FloatArray  # (K + 6, r)
    turned: FloatArray  # (K + 6, r)
    square: FloatArray  # (K + 6, K + 6)
    vector: FloatArray  # (K + 6,)
    odds: FloatArray  # (J + 1,)
    gram: FloatArray  # (K, K)
    axes: FloatArray  # (K, K)
    precision: FloatArray  # (K, K, r)
    rows: FloatArray  # (5, K, r)


def allocate(model: Model, n_slots: int, start: Sequence[int] = ()) -> tuple[State, Work]:
    """Return a state with the candidates ``start`` on at all times, and its scratch arrays."""
    (n_columns, rank), k, zeros = model.data.shape, n_slots, np.zeros
    state = State(
        n_on=zeros(1, np.int64),
        typical=np.array([(model.least_energy + model.most_energy) / 2]),
        mean_skull=zeros(1),
        skull=zeros(k),
        log_kind=zeros(3),
        log_error=zeros(1),
        errors=np.array([model.error, model.cortex, zeros(rank)]),
        misfit=np.full(n_columns, -0.5 * model.misfit_spread),
        parts=np.full((k, 2), -1, np.int64),
        moments=zeros((k, 6)),
        profile=zeros(k, np.int64),
        energy=zeros(k),
        maps=zeros((k, rank)),
        data=model.data.copy(),
        matches=zeros((k, n_columns)),
        mean=zeros((k, n_columns)),
        covariance=zeros((k, k, n_columns)),
    )
    for slot, n in enumerate(start[:k]):
        state.n_on[0], state.parts[slot, 0], state.moments[slot, 0] = slot + 1, n, 1
        fields = model.free[n] @ model.gain[model.location[n], :, 0]
        state.maps[slot] = fields[0] / (np.linalg.norm(fields) or 1)
        state.profile[slot] = model.profiles.max(1).argmin()
        state.energy[slot] = np.logaddexp(
            model.least_energy, np.log(np.sum((model.data @ state.maps[slot]) ** 2) + 1)
        )
    work = Work(
        order=zeros(k, np.int64),
        block=zeros((6, rank), np.float32),
        weights=zeros(rank, np.float32),
        probes=zeros((k + 7, rank), np.float32),
        products=zeros((k + 7, 6)),
        system=zeros((7, 7)),
        overlap=zeros(k),
        shared=zeros((k, n_columns)),
        match=zeros(n_columns),
        room=zeros(n_columns),
        wave=zeros(n_columns),
        pull=zeros(rank),
        field=zeros(rank),
        others=zeros((k + 6, rank)),
        turned=zeros((k + 6, rank)),
        square=zeros((k + 6, k + 6)),
        vector=zeros(k + 6),
        odds=zeros(n_columns + 1),
        gram=zeros((k, k)),
        axes=zeros((k, k)),
        precision=zeros((k, k, rank)),
        rows=zeros((5, k, rank)),
    )
    return state, work


@inlined
def error_row(model: Model, n: int) -> int:
    """Return the row of ``State.errors`` that holds the variance of candidate n's e."""
    return int(n >= model.widespread) + int(n > model.widespread)


@inlined
def is_allowed(model: Model, k: int, one: int, two: int) -> bool:
    """Tell whether the prior lets source k have these parts; ``two`` is -1 for none."""
    row = min(k, len(model.allowed) - 1)
    return model.allowed[row, one] and (two < 0 or model.allowed[row, two])


@inlined
def pick(cumulative: FloatArray, start: int, stop: int) -> int:
    """Draw an index from ``start`` to ``stop`` - 1, given the running sum of the weights."""
    value = cumulative[start] + np.random.random() * (cumulative[stop] - cumulative[start])
    while stop - start > 1:
        middle = (start + stop) // 2
        if cumulative[middle] <= value:
            start = middle
        else:
            stop = middle
    return start


@inlined
def accepts(log_ratio: float) -> bool:
    """Decide a Metropolis-Hastings step."""
    return log_ratio >= 0 or (log_ratio > -30 and np.random.random() < np.exp(log_ratio))


@inlined
def cholesky(matrix: FloatArray, n: int) -> float:
    """Factor the first n rows in place, in the lower triangle. Return half the log determinant."""
    product = 1.0
    for a in range(n):
        for b in range(a + 1):
            value = matrix[a, b]
            for c in range(b):
                value -= matrix[a, c] * matrix[b, c]
            matrix[a, b] = value / matrix[b, b] if b < a else np.sqrt(max(value, 1e-12))
        product *= matrix[a, a]
    return np.log(product)


@compiled
def solve_lower(root: FloatArray, rows: FloatArray, n: int) -> None:
    """Replace the first n rows X by L⁻¹X."""
    for a in range(n):
        for b in range(a):
            factor = root[a, b]
            for i in range(rows.shape[1]):
                rows[a, i] -= factor * rows[b, i]
        factor = 1 / root[a, a]
        for i in range(rows.shape[1]):
            rows[a, i] *= factor


@inlined
def dot(a: FloatArray, b: FloatArray) -> float:
    """Return the inner product of two short vectors, for which BLAS is slow."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def diagonalise(matrix: FloatArray, axes: FloatArray, n: int) -> None:
    """Turn the first n rows of a symmetric matrix into its eigenvalues, by Jacobi's rotations."""
    for a in range(n):
        for b in range(n):
            axes[a, b] = a == b
    is_done = False
    while not is_done:
        is_done = True
        for a in range(n):
            for b in range(a):
                if not matrix[a, b] ** 2 > 1e-14 * abs(matrix[a, a] * matrix[b, b]) + 1e-200:
                    continue
                is_done, half = False, (matrix[b, b] - matrix[a, a]) / (2 * matrix[a, b])
                tangent = np.copysign(1.0, half) / (abs(half) + np.sqrt(1 + half * half))
                cos = 1 / np.sqrt(1 + tangent * tangent)
                sin = cos * tangent
                for c in range(n):
                    x, y = matrix[c, a], matrix[c, b]
                    matrix[c, a], matrix[c, b] = cos * x - sin * y, sin * x + cos * y
                    x, y = axes[c, a], axes[c, b]
                    axes[c, a], axes[c, b] = cos * x - sin * y, sin * x + cos * y
                for c in range(n):
                    x, y = matrix[a, c], matrix[b, c]
                    matrix[a, c], matrix[b, c] = cos * x - sin * y, sin * x + cos * y
                matrix[a, b] = matrix[b, a] = 0
