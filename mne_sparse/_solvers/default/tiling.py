"""Time-frequency coefficients, and the ways in which a source's variance may vary over them.

Cosines make stationary noise independent. Turning each octave of them back into time gives
columns that are still independent, and that each cover one band and one stretch of time.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from ..types import FloatArray

# The shortest envelope is the window halved so many times.
_MOST_HALVINGS = 5
_MOST_STRETCHES = 48


@dataclass(frozen=True)
class Tiling:
    """The bands of the conditions' cosines that are kept.

    Attributes
    ----------
    times : ndarray, shape (n_times,)
        Of the samples, in seconds.
    sfreq : float
        Samples a second.
    parts : list of slice
        The samples, and so the cosines, of each condition.
    bands : list of (int, slice, slice)
        Each band's octave, its condition's samples and its cosines.
    """

    times: FloatArray
    sfreq: float
    parts: list[slice]
    bands: list[tuple[int, slice, slice]]

    @classmethod
    def octaves(
        cls, times: FloatArray, sfreq: float, parts: list[slice], sizes: list[int], first: float
    ) -> "Tiling":
        """Split the lowest ``sizes`` cosines of each condition at ``first`` Hz and its octaves."""
        bands = []
        for part, size in zip(parts, sizes, strict=True):
            start, octave = 0, 0
            stop = max(round(2 * first * (part.stop - part.start) / sfreq), 2)
            while start < size:
                stop = size if 4 * size < 5 * stop else stop  # A sliver joins the band below.
                bands.append((octave, part, slice(part.start + start, part.start + stop)))
                start, stop, octave = stop, 2 * stop, octave + 1
        return cls(times, sfreq, parts, bands)

    def up_to(self, octave: int) -> "Tiling":
        """Drop the bands above an octave."""
        return replace(self, bands=[band for band in self.bands if band[0] <= octave])

    def of(self, part: slice) -> "Tiling":
        """Return the tiling of one condition alone."""
        start, whole = part.start, slice(0, part.stop - part.start)
        own = [
            (o, whole, slice(b.start - start, b.stop - start))
            for o, p, b in self.bands
            if p == part
        ]
        return Tiling(self.times[part], self.sfreq, [whole], own)

    def columns(self, cosines: FloatArray) -> FloatArray:
        """Turn cosines (..., n_times) into columns (..., n_columns), keeping lengths."""
        return np.concatenate([fft.idct(cosines[..., b], norm="ortho") for *_, b in self.bands], -1)

    def cosines(self, columns: FloatArray) -> FloatArray:
        """Undo :meth:`columns`; the cosines that were dropped are zero."""
        cosines, start = np.zeros((*columns.shape[:-1], len(self.times))), 0
        for *_, band in self.bands:
            stop = start + band.stop - band.start
            cosines[..., band], start = fft.dct(columns[..., start:stop], norm="ortho"), stop
        return cosines

    @cached_property
    def cells(self) -> FloatArray:
        """The octave, the middle time and the duration of each column, shape (3, n_columns)."""
        cells = []
        for octave, part, band in self.bands:
            size = band.stop - band.start
            step = (part.stop - part.start) / self.sfreq / size
            middle = self.times[part.start] - 0.5 / self.sfreq + step * (np.arange(size) + 0.5)
            cells.append(np.stack([np.full(size, octave), middle, np.full(size, step)]))
        return np.hstack(cells)

    @cached_property
    def shapes(self) -> FloatArray:
        """The middle, width and top octave of each profile, and its log prior: (4, n_profiles).

        Envelopes halve in width from the whole window down to a few columns, and overlap by
        half. Every width is as likely as any other, and so is every top octave.
        """
        octave, _, step = self.cells
        start, length = self.times.min(), np.ptp(self.times) + 1 / self.sfreq
        shapes: list[tuple[Any, ...]] = []
        for top in np.unique(octave):
            finest = np.log2(length / step[octave <= top].min())
            n_levels = int(np.clip(np.floor(finest + 1e-6), 1, _MOST_HALVINGS + 1))
            shapes.append((start + length / 2, np.inf, top, -np.log(n_levels)))
            for level in range(1, n_levels):
                middles = start + length * np.arange(1, 2 ** (level + 1)) / 2 ** (level + 1)
                share = -np.log(n_levels * len(middles))
                shapes += [(middle, length / 2 ** (level + 1.5), top, share) for middle in middles]
        return np.transpose(shapes) - [[0], [0], [0], [np.log(len(np.unique(octave)))]]

    def profiles(self, roll_off: float) -> tuple[FloatArray, FloatArray]:
        """Return the profiles and their prior: a bell in time, falling above a top octave."""
        (octave, time, step), (middle, width, top, log_prior) = self.cells, self.shapes[..., None]
        blur = np.hypot(1, step / 3 / width)  # A column also sees its neighbours' time.
        shape = bell((time - middle) / (width * blur)) / blur
        shape *= roll_off ** np.maximum(octave - top, 0) ** 1.5
        return shape / shape.sum(1, keepdims=True), np.exp(log_prior[:, 0])

    def stretches(self, resolution: float) -> FloatArray:
        """Return each column's share in stretches of time that are ``resolution`` s or longer."""
        (_, time, step), length = self.cells, np.ptp(self.times)
        resolution = max(resolution, float(length) / _MOST_STRETCHES)
        middles = np.linspace(self.times.min(), self.times.max(), int(length / resolution) + 1)
        shares = np.exp(
            -0.5 * (time[:, None] - middles) ** 2 / (resolution**2 + step[:, None] ** 2 / 9)
        )
        return shares / shares.sum(1, keepdims=True)


@dataclass(frozen=True)
class Transform:
    """From whitened cosines to time-frequency columns with noise of unit variance."""

    tiling: Tiling
    variance: FloatArray  # (n_times,): of each cosine
    growth: FloatArray  # (n_columns,): what is left of a column's variance after that

    def columns(self, cosines: FloatArray) -> FloatArray:
        """Turn cosines (..., n_times) into columns (..., n_columns)."""
        return self.tiling.columns(cosines / np.sqrt(self.variance)) / np.sqrt(self.growth)


def bell(x: FloatArray) -> FloatArray:
    """Return an envelope with tails: a component has a rebound, and a filter rings."""
    base = 1 + x * x / 4
    return 1 / (base * base * np.sqrt(base))
