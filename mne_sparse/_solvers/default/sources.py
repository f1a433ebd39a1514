"""What the default method finds."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..types import DEEP, OFF_CORTEX, FloatArray, IntArray, Solution, Source


@dataclass(frozen=True)
class Sources:
    """The rows of a table, each with the moments that give a whitened field of unit length.

    Attributes
    ----------
    sources : tuple of Source
        The sure ones first, and the stronger and likelier first.
    active : ndarray of int, shape (n_active,)
        The locations with a moment, ascending.
    patterns : ndarray, shape (n_active, n_orient, n_sources)
        Their moments. A deep source has none there, and holds its own.
    whitener : ndarray, shape (rank, n_channels)
        The observations', blind to the channels with a signal of their own.
    fields : ndarray, shape (n_channels, n_fields)
        Those of the sources, then those of the ``artefacts``. Each has unit length when whitened.
    waves : ndarray, shape (n_fields, n_columns)
        The posterior mean of their coefficients.
    weights : ndarray, shape (n_sources,)
        The probability that each source exists, by which the estimate weighs it.
    artefacts : list of str
        Names of the fields that are not brain.
    bad_channels : ndarray of int
        The channels that record something of their own.
    converged : bool
        Whether the chains agree.
    settings : dict
        What the method chose by itself.
    """

    sources: tuple[Source, ...]
    active: IntArray
    patterns: FloatArray
    whitener: FloatArray
    fields: FloatArray
    waves: FloatArray
    weights: FloatArray
    artefacts: list[str]
    bad_channels: IntArray
    converged: bool = True
    settings: dict[str, Any] = field(default_factory=dict)

    def filters(self, whitener: FloatArray | None = None) -> FloatArray:
        """Return the least-squares map (n_sources, n_channels) from data to amplitudes."""
        whitener = self.whitener if whitener is None else whitener
        fields = whitener @ self.fields
        norms = np.linalg.norm(fields, axis=0) + 1e-300
        inverse = np.linalg.pinv(fields / norms, rcond=1e-2) / norms[:, None]
        return inverse[: len(self.sources)] @ whitener

    def only(self, kept: IntArray) -> "Sources":
        """Return some of the sources, in this order."""
        row = {old: new for new, old in enumerate(kept.tolist())}
        sources = [replace(self.sources[i], pair=row.get(self.sources[i].pair, -1)) for i in kept]
        used = self.patterns[..., kept].any(axis=(1, 2))
        every = np.r_[kept, len(self.sources) : len(self.waves)]
        return replace(
            self,
            sources=tuple(sources),
            active=self.active[used],
            patterns=self.patterns[used][..., kept],
            fields=self.fields[:, every],
            waves=self.waves[every],
            weights=self.weights[kept],
            settings={
                k: [x[i] for i in kept] if isinstance(x, list) else x
                for k, x in self.settings.items()
            },
        )

    def solution(self, amplitudes: FloatArray, **more: Any) -> Solution:
        """Return these sources with some amplitudes (n_sources, n_times), as any solver would."""
        filters, amplitudes = (self.weights[:, None] * x for x in (self.filters(), amplitudes))
        return Solution(
            self.active,
            self.patterns @ amplitudes,
            self.converged,
            self.sources,
            self.bad_channels,
            (self.patterns @ filters).reshape(-1, filters.shape[1]),
            has_probability=True,
            settings=self.settings,
            notes=(OFF_CORTEX,) * any(source.kind == DEEP for source in self.sources),
            factors=(self.patterns, amplitudes),
            filters=filters,
            **more,
        )
