"""Sorting marked spikes into kinds, aligning them, and measuring their rises and dipoles.

A spike is ``a T(t - lag) + noise``, with its kind's template ``T``, a size and a lag of its own.
Marks are compared in a window around them, whitened over channels and frequencies by the
background before them. They start in many small clusters. Two clusters stay apart only if their
templates are unlike and differ by more than any split of the background would.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, stats

from ..types import BoolArray, FloatArray, IntArray

REACH = 0.05  # seconds that a mark may lie from its spike's peak
BACKGROUND = 0.5  # seconds before the time in which a spike is searched for
_SHARP = 0.02  # seconds; the standard deviation of a Gaussian between a spike and a sharp wave
_SHARPER = 3.0  # by which one stretch's sharpest wave may exceed another's, in relative energy
_WIDTH, _BEFORE = 0.16, 0.375  # the seconds that are compared, and their share before the mark
_CLEAR_OF_SPIKE = 0.15, 0.04  # seconds before the mark at which the background ends: best, least
_TOP = 45.0  # Hz; above this a spike has less power than muscle
_N_PATTERNS = 8
# Of the mean variance, added before whitening; and where a few seconds give all the background.
_LOADING, _BLUNT = 0.02, 1.0
_LOUDEST = 10.0  # times the median; blinks must stay in the background, to be whitened
_ALIKE = 0.8  # Templates that correlate so well, noise apart, are one kind.
_MARGIN = 1.6  # on chance, which is measured without the choice of lags
_FEWEST = 3  # marks in a further kind; two may share no more than a blink
_STRAY = 0.5  # A mark fits no kind if it matches this much less well than the kind's median.
_VISIBLE = 4.0  # standard deviations of the background, from which a spike can be aligned
_MOST_SEEDS, _MOST_COMPARED = 30, 400
_N_RANDOM, _N_FOLDS = 1000, 5

_N_DRAWS = 200
_LEAKAGE = 0.05  # of one source's moment into another's course, by errors in their fields
_CLEAR = 4.0  # standard errors by which a source's peak stands out, if it is to lead
_NEAR, _HELD = 0.03, 0.8  # A known place has this share of its posterior within these metres.
_RESOLVED = 0.005  # seconds; a smaller lead can come from an error of the head model alone


@dataclass(frozen=True)
class Sorting:
    """Each mark's kind (0 is the most frequent, -1 none), and the samples by which it is early."""

    kinds: IntArray
    lags: IntArray
    is_visible: bool = True  # False if single spikes do not stand out, so that nothing was done.


def sort_spikes(
    trials: FloatArray, zero: int, sfreq: float, *, split: bool = True, align: bool = True
) -> Sorting | None:
    """Sort trials (n_marks, n_channels, n_times), whose marks are at sample ``zero``.

    Each mark moves to where it best matches the mean of the others of its kind (Woody, 1967,
    doi:10.1007/BF02474247). Returns None if the trials are too short to be compared.
    """
    nothing = np.zeros(len(trials), int)
    if len(trials) < 2:
        return Sorting(nothing, nothing)
    if (marks := _Marks.of(trials, zero, sfreq)) is None:
        return None
    middle = np.full(len(trials), marks.middle)
    kinds, lags = marks.cluster() if split else (nothing, marks.aligned(nothing, middle))
    sizes = marks.matches(kinds, lags).max(axis=2)[np.arange(len(kinds)), kinds]
    visible = [k for k in range(kinds.max() + 1) if np.median(sizes[kinds == k]) > _VISIBLE]
    if not visible:  # Aligning noise would make it look like a spike.
        return Sorting(nothing, nothing, is_visible=False)
    kinds = np.where(np.isin(kinds, visible), kinds, -1)
    cosines = sizes / np.linalg.norm(marks.at(lags), axis=1)
    for kind in visible if split else ():
        kinds[(kinds == kind) & (cosines < _STRAY * np.median(cosines[kinds == kind]))] = -1
    return Sorting(_by_count(kinds), (lags - marks.middle) * marks.step * (kinds >= 0) * align)


def search_spikes(pieces: list[FloatArray], marks: IntArray, sfreq: float) -> IntArray | None:
    """Return where each piece (n_channels, n_times) has its sharpest wave, if those stand out.

    Each piece begins with ``BACKGROUND``, which whitens the search. The ``marks`` stay where they
    are within reach of that wave, and all stay if their own average is the larger one.
    """
    quiet, sharp = round(BACKGROUND * sfreq), [_sharpness(np.nan_to_num(p), sfreq) for p in pieces]
    background = _levelled(np.array([own[:quiet] for own in sharp]))
    spread = background.std(axis=(0, 1))
    spread[spread == 0] = np.inf
    whitener = _whitener(background / spread, _BLUNT) / spread[:, None]
    sharp = [own @ whitener for own in sharp]
    energies = [np.sum(own**2, axis=1) for own in sharp]
    usual, largest = np.median([(own[:quiet].max(), own[quiet:].max()) for own in energies], axis=0)
    if largest <= (1 + _SHARPER / np.sqrt(len(pieces))) * usual:  # Any stretch has a sharpest wave.
        return None
    found = quiet + np.array([own[quiet:].argmax() for own in energies])
    found = np.where(np.abs(found - marks) <= REACH * sfreq, marks, found)

    def size(samples: IntArray) -> float:
        maps = np.array([own[sample] for own, sample in zip(sharp, samples, strict=True)])
        return float(np.linalg.norm(_levelled(maps).sum(axis=0)))

    return max(marks, found, key=size)


def chance_of_marks(trials: FloatArray, zero: int, sfreq: float, rng: np.random.Generator) -> float:
    """Return how often marks at random times of these trials would find as sharp a field.

    That is the sharpest within reach: of their average or, as marks may scatter, of each. A
    trial is whitened by other trials' background, which favours none of its own samples.
    """
    sharp, width = _sharpness(trials, sfreq), 2 * round(REACH * sfreq) + 1
    folds = np.arange(len(trials)) % _N_FOLDS
    quiet = sharp[:, : max(zero - width, 1)]
    whiteners = [_whitener(quiet[folds != fold], _BLUNT) for fold in np.unique(folds)]
    # Turned back to the channels' axes, so that all folds' fields can be added.
    whiteners = [own @ (own / np.linalg.norm(own, axis=0)).T for own in whiteners]
    shifts = np.arange(-REACH, REACH + _SHARP / 2, _SHARP)[:, None] * sfreq
    alone, fields = np.zeros(_N_RANDOM), np.zeros((len(shifts), _N_RANDOM, trials.shape[1]))
    for own, fold in zip(sharp, folds, strict=True):
        own, times = own @ whiteners[fold], np.r_[zero, rng.integers(len(own), size=_N_RANDOM - 1)]
        alone += np.log(ndimage.maximum_filter1d(np.sum(own**2, axis=1), width) + 1e-300)[times]
        fields += own.take(times + shifts.round().astype(int), axis=0, mode="wrap")
    together = np.sum(fields**2, axis=2).max(axis=0)
    ranks = stats.rankdata([alone, together], axis=1).max(axis=0)
    return float(np.mean(ranks >= ranks[0]))


def _sharpness(data: FloatArray, sfreq: float) -> FloatArray:
    """Return the curvature of data (..., n_channels, n_times) at a spike's scale, times first."""
    smooth = ndimage.gaussian_filter1d(data, _SHARP * sfreq)
    return -np.diff(smooth, 2, prepend=smooth[..., :1], append=smooth[..., -1:]).swapaxes(-1, -2)


def peak_sample(average: FloatArray, zero: int, sfreq: float) -> int:
    """Return the sample within reach of ``zero`` at which a field changes most from its trend."""
    reach, half = round(REACH * sfreq), round(_WIDTH * sfreq)
    around = average[:, max(zero - half, 0) : zero + half + 1]
    first = max(zero - reach, 0)
    near = average[:, first : zero + reach + 1] - np.median(around, axis=1, keepdims=True)
    return first + int(np.sum(near**2, axis=0).argmax())


def evened(trials: FloatArray) -> FloatArray:
    """Scale channels of one type to a typical spread of 1, and noisier ones down to that."""
    spread = np.median(np.std(trials, axis=2), axis=0)
    # A spike widens its own channels' spread a little, which must not hide it.
    return trials / np.maximum(spread / 3, np.median(spread) or 1.0)[:, None]


def _by_count(kinds: IntArray) -> IntArray:
    """Number the kinds from the most frequent, and among equals from the first to occur."""
    names, first, counts = np.unique(kinds[kinds >= 0], return_index=True, return_counts=True)
    numbers = np.full(kinds.max() + 2, -1)
    numbers[names[np.lexsort((first, -counts))]] = np.arange(len(names))
    return numbers[kinds]


def _whitener(samples: FloatArray, loading: float = _LOADING) -> FloatArray:
    """Return a regularised whitener (n, n) of some rows (..., n)."""
    rows = samples.reshape(-1, samples.shape[-1])
    values, vectors = np.linalg.eigh(rows.T @ rows / len(rows))
    return vectors / np.sqrt(np.maximum(values, 0) + (loading * values.mean() or 1.0))


def _levelled(windows: FloatArray, most: float = 1.0) -> FloatArray:
    """Scale down the windows (n, ...) that are over ``most`` times the median, as artefacts are."""
    size = np.linalg.norm(windows.reshape(len(windows), -1), axis=1)
    return (windows.T / np.maximum(size / (most * np.median(size) or 1.0), 1)).T


def _main_patterns(windows: FloatArray) -> FloatArray:
    """Return the strongest spatial patterns of windows (n, n_cosines, n_channels)."""
    rows = _levelled(windows).reshape(-1, windows.shape[2])
    return np.linalg.eigh(rows.T @ rows)[1][:, -_N_PATTERNS:]


@dataclass(frozen=True)
class _Marks:
    """Each mark's whitened window at each lag, and what the background alone would give."""

    windows: FloatArray  # (n_marks, n_lags, n_features)
    weights: FloatArray  # (n_marks,), so that no large mark counts for more than a typical one
    chance: float  # the most that a subset of the background's windows can have in common
    step: int  # samples between lags

    @classmethod
    def of(cls, trials: FloatArray, zero: int, sfreq: float) -> "_Marks | None":
        best, least = (zero - round(seconds * sfreq) for seconds in _CLEAR_OF_SPIKE)
        width = min(round(_WIDTH * sfreq), least)
        start, step = zero - round(_BEFORE * width), max(int(sfreq // 500), 1)
        width = min(width, trials.shape[2] - start - round(0.02 * sfreq))
        reach = min(round(REACH * sfreq), start, trials.shape[2] - start - width) // step
        if width < max(0.04 * sfreq, 4):
            return None
        cosines = fft.idct(np.eye(width), norm="ortho")[1 : round(2 * _TOP * width / sfreq) + 1]
        every = sliding_window_view(trials, width, axis=2)
        ends = np.arange(max(best, width) - width, -1, -width)[:4]
        quiet = _levelled(np.concatenate([every[:, :, end] @ cosines.T for end in ends]), _LOUDEST)
        in_time = _whitener(quiet)
        quiet, cosines = (quiet @ in_time).transpose(0, 2, 1), cosines.T @ in_time
        in_space = _whitener(quiet)
        quiet = quiet @ in_space
        marked = (every[:, :, start] @ cosines).transpose(0, 2, 1) @ in_space
        patterns = _main_patterns(marked)
        # The background gets the same advantage: its own strongest patterns.
        sets = [_levelled(own @ _main_patterns(own)) for own in np.split(quiet, len(ends))]
        unit = np.sqrt(np.mean(np.square(sets))) or 1.0
        chance = 0.0
        for own in sets:
            rows = own.reshape(len(own), -1) / unit
            gram = rows[:_MOST_COMPARED] @ rows[:_MOST_COMPARED].T
            chance = max(chance, np.linalg.eigvalsh(gram - np.diag(gram.diagonal()))[-1])
        reduced = sliding_window_view((in_space @ patterns).T @ trials / unit, width, axis=2)
        windows = reduced[:, :, start - reach * step : start + reach * step + 1 : step] @ cosines
        windows = windows.transpose(0, 2, 1, 3).reshape(len(trials), 2 * reach + 1, -1)
        size = np.linalg.norm(windows[:, reach], axis=1)
        weights = 1 / np.maximum(size / (np.median(size) or 1.0), 1)
        return cls(windows + 1e-30, weights, _MARGIN * chance, step)

    @property
    def middle(self) -> int:
        """The index of no lag."""
        return self.windows.shape[1] // 2

    def at(self, lags: IntArray, rows: IntArray | None = None) -> FloatArray:
        """Return the windows of some marks, each at its lag."""
        rows = np.arange(len(self.windows)) if rows is None else rows
        return self.windows[rows, np.clip(lags, 0, 2 * self.middle)]

    def matches(self, kinds: IntArray, lags: IntArray) -> FloatArray:
        """Return each mark's size along each template, made without it: (mark, kind, lag)."""
        own = self.weights[:, None] * self.at(lags)
        matches = []
        for kind in range(kinds.max() + 1):
            others = own[kinds == kind].sum(axis=0) - own * (kinds == kind)[:, None]
            others /= np.maximum(np.linalg.norm(others, axis=1, keepdims=True), 1e-9)
            matches.append(np.einsum("nlf,nf->nl", self.windows, others))
        return np.stack(matches, axis=1)

    def aligned(self, kinds: IntArray, lags: IntArray) -> IntArray:
        """Move each mark in turn to its best match, with a kind's median mark staying put."""
        lags, sizes = lags.copy(), np.linalg.norm(self.windows, axis=2)
        for kind in range(kinds.max() + 1):
            rows = np.flatnonzero(kinds == kind)
            for _ in range(10):
                before, total = lags[rows], self.weights[rows] @ self.at(lags[rows], rows)
                for row in rows if len(rows) > 1 else ():
                    total -= self.weights[row] * self.windows[row, lags[row]]
                    lags[row] = np.argmax(self.windows[row] @ total / sizes[row])
                    total += self.weights[row] * self.windows[row, lags[row]]
                drift = int(np.median(lags[rows]) - self.middle)
                lags[rows] = np.clip(lags[rows] - drift, 0, 2 * self.middle)
                if np.array_equal(before, lags[rows]):
                    break
        return lags

    def cluster(self) -> tuple[IntArray, IntArray]:
        """Return each mark's kind and lag."""
        kinds = self._seeds()
        lags = self.aligned(kinds, np.full(len(kinds), self.middle))
        for _ in range(4):
            before = kinds
            kinds, lags = self._merged(kinds, lags)
            matches = self.matches(kinds, lags)
            kinds = matches.max(axis=2).argmax(axis=1)
            lags = matches[np.arange(len(kinds)), kinds].argmax(axis=1)
            kinds = _by_count(kinds)
            lags = self.aligned(kinds, lags)
            if np.array_equal(kinds, before):
                break
        return kinds, lags

    def _seeds(self) -> IntArray:
        """Return small clusters of like marks, each around the most alike pair that is left."""
        kinds = np.full(len(self.windows), -1)
        rows = np.unique(np.linspace(0, len(kinds) - 1, _MOST_COMPARED).round().astype(int))
        unit = self.windows[rows] / np.linalg.norm(self.windows[rows], axis=2, keepdims=True)
        alike = np.full((len(rows), len(rows)), -1.0)
        for apart in range(2 * self.middle + 1):  # Each of a pair moves half of the way.
            late, early = self.middle + apart // 2, self.middle - (apart + 1) // 2
            alike = np.maximum(alike, unit[:, late] @ unit[:, early].T)
        alike = np.maximum(alike, alike.T) - 2 * np.eye(len(rows))
        for kind in range(_MOST_SEEDS):
            if len(free := np.flatnonzero(kinds[rows] < 0)) < 2:
                break
            own = alike[np.ix_(free, free)]
            pair = list(np.unravel_index(own.argmax(), own.shape))
            # The bar is relative, as the marks of a weak kind are all less alike.
            is_near = own[pair].min(axis=0) > _ALIKE * own.max()
            is_near[pair] = True
            kinds[rows[free[is_near]]] = kind
        return kinds

    def _merged(self, kinds: IntArray, lags: IntArray) -> tuple[IntArray, IntArray]:
        """Join clusters that are one kind, and dissolve those that chance could have made."""
        kinds, lags = kinds.copy(), lags.copy()
        while True:
            groups = [np.flatnonzero(kinds == k) for k in np.unique(kinds[kinds >= 0])]
            groups = sorted((own for own in groups if len(own) > 1), key=len, reverse=True)
            shared = [self._shared(own, lags) for own in groups]
            templates = [self._templates(own, lags) for own in groups]
            best = None
            for a, b in combinations(range(len(groups)), 2):
                products = templates[b] @ templates[a][self.middle]
                cosine = max(products.max(), 0) / np.sqrt(shared[a] * shared[b])
                own = min((len(groups[k]) - 1) * shared[k] for k in (a, b))
                is_one = cosine > _ALIKE or own * (1 - cosine**2) < self.chance < own
                if is_one and (best is None or cosine > best[0]):
                    best = cosine, a, b, int(products.argmax()) - self.middle
            if best is None:
                break
            _, a, b, shift = best
            kinds[groups[b]] = kinds[groups[a][0]]
            lags[groups[b]] = np.clip(lags[groups[b]] + shift, 0, 2 * self.middle)
        strengths = np.array([(len(g) - 1) * s for g, s in zip(groups, shared, strict=True)])
        kinds = np.full(len(kinds), -1)
        for kind, rows in enumerate(groups):
            if strengths[kind] == strengths.max() or (
                strengths[kind] > self.chance and len(rows) >= _FEWEST
            ):
                kinds[rows] = kind
        return _by_count(kinds) if groups else kinds + 1, lags

    def _shared(self, rows: IntArray, lags: IntArray) -> float:
        """Return the mean product of different marks: their template's energy without noise."""
        own = self.weights[rows, None] * self.at(lags[rows], rows)
        return max((np.sum(own.sum(0) ** 2) - np.sum(own**2)) / len(rows) / (len(rows) - 1), 1e-9)

    def _templates(self, rows: IntArray, lags: IntArray) -> FloatArray:
        """Return the mean of some marks at each common shift, (n_lags, n_features)."""
        shifted = lags[rows] + np.arange(-self.middle, self.middle + 1)[:, None]
        return self.weights[rows] @ self.at(shifted, rows) / len(rows)


def half_rise(courses: FloatArray, window: slice) -> FloatArray:
    """Return the sample at which each course (..., n_times) last passes half of its peak.

    The peak is the largest value in the window. NaN if the course is never below half before it.
    """
    peak = window.start + courses[..., window].argmax(axis=-1)[..., None]
    above = courses - np.take_along_axis(courses, peak, -1) / 2
    samples = np.arange(courses.shape[-1])
    last = np.where((above < 0) & (samples < peak), samples, -1).max(axis=-1, keepdims=True)
    before, after = (np.take_along_axis(above, last + step, -1) for step in (0, 1))
    return np.where(last >= 0, last - before / np.maximum(after - before, 1e-300), np.nan)[..., 0]


def rise_samples(
    spikes: FloatArray, window: slice, quiet: slice | None, rng: np.random.Generator
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Time the sources in some spikes' courses (n_spikes, n_sources, n_times).

    Returns the mean's half-rise samples, their draws (n_draws, n_sources), and whether each peak
    is clear. The draws are a bootstrap of the spikes; of fewer than five, the mean plus stretches
    of its ``quiet`` samples. With neither, they are NaN. Each draw also has its own leakage.
    """
    mean = spikes.mean(axis=0)
    inside = mean[:, window]
    signs = np.sign(np.take_along_axis(inside, np.abs(inside).argmax(1)[:, None], 1))
    mean, count = signs * mean, len(spikes)
    if count >= 5:
        shares = rng.multinomial(count, np.full(count, 1 / count), _N_DRAWS) / count
        draws = np.tensordot(shares, signs * spikes, 1)
    elif quiet is not None:
        starts = rng.integers(quiet.stop - quiet.start, size=(_N_DRAWS, 1))
        noise = mean[:, quiet].take(starts + np.arange(mean.shape[1]), 1, mode="wrap")
        draws = mean + noise.swapaxes(0, 1)
    else:
        draws = np.full((2, *mean.shape), np.nan)
    is_clear = mean[:, window].max(1) > _CLEAR * draws[..., window].std(0).mean(1)
    draws = draws + _LEAKAGE * rng.standard_normal((len(draws), len(mean), len(mean))) @ mean
    return half_rise(mean, window), half_rise(draws, window), is_clear


def lags_behind(row: int, rises: FloatArray, draws: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return how much later than one row each rises, and half of that lag's 68% interval."""
    low, high = np.quantile(draws - draws[:, [row]], [0.16, 0.84], axis=0)
    return rises - rises[row], (high - low) / 2


def earliest(rises: FloatArray, draws: FloatArray, may_lead: BoolArray) -> int:
    """Return the earliest row that surely rises before row 0, or else 0. Times are in seconds."""
    lags, errors = lags_behind(0, rises, draws)
    leads = may_lead & (-lags > np.maximum(2 * errors, _RESOLVED))
    return int(np.where(leads, lags, 0).argmin())


def best_dipoles(
    gain: FloatArray, data: FloatArray, positions: FloatArray | None = None
) -> tuple[IntArray, FloatArray]:
    """Fit one dipole of free orientation to each of some data, by scanning every location.

    ``gain`` is (rank, n_locations, n_orient) and ``data`` (n, rank, n_times), both whitened.
    Returns the locations, and the share of each datum's squares that its dipole explains. With
    ``positions``, a location is -1 if its posterior, for one sample of noise of any size, is wide.
    """
    bases, sizes, _ = np.linalg.svd(gain.transpose(1, 0, 2), full_matrices=False)
    bases = bases * (sizes > 1e-4 * sizes[:, :1])[:, None]  # MEG in a sphere has two directions.
    rows = bases.transpose(0, 2, 1).reshape(-1, len(gain)).astype(np.float32)
    locations, shares = np.zeros(len(data), int), np.zeros(len(data))
    for number, own in enumerate(data):
        unit = (own / (np.linalg.norm(own) or 1.0)).astype(np.float32)
        explained = np.square(rows @ unit).reshape(len(bases), -1).sum(axis=1)
        locations[number], shares[number] = explained.argmax(), explained.max()
        if positions is None:
            continue
        left = np.maximum(1 - explained.astype(float), 1e-6)
        weights = (left.min() / left) ** ((len(gain) - gain.shape[2]) / 2)
        is_near = np.linalg.norm(positions - positions[locations[number]], axis=1) < _NEAR
        if weights[is_near].sum() < _HELD * weights.sum():
            locations[number] = -1
    return locations, shares
