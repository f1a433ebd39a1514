"""A problem reduced to a few columns of unit noise, with the price of a source."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..types import FloatArray, Problem
from .components import signal_components
from .dictionary import Dictionary
from .noise_level import noise_floor, pilot_noise
from .subsets import Subsets
from .thresholds import chi2_threshold


@dataclass(frozen=True)
class CompressedProblem:
    """A problem in the form that the refined methods and the sparse baselines solve.

    Attributes
    ----------
    problem : Problem
        The original.
    dictionary : Dictionary
        Its normalised gain.
    data : ndarray, shape (rank, n_components)
        The :func:`signal_components`, divided by the root of ``noise``.
    noise : float
        Variance of the residual of a pilot fit, at least 1. It is larger when the covariance
        understates the noise, or when the signal is so strong that head-model error shows.
    price : float
        :math:`\\tau^2`, the fall in misfit that a source must bring.
    """

    problem: Problem
    dictionary: Dictionary
    data: FloatArray
    noise: float
    price: float

    @classmethod
    def prepare(
        cls, problem: Problem, depth: float | None = 1.0, pilot: Dictionary | None = None
    ) -> "CompressedProblem":
        """Compress and scale a problem; ``pilot`` replaces the gain in the pilot fit."""
        dictionary = Dictionary.from_problem(problem, depth)
        data = signal_components(problem)
        price = chi2_threshold(dictionary.n_orient * data.shape[1], dictionary.n_locations)
        noise = max(pilot_noise(Subsets(pilot or dictionary, data), price), noise_floor(data))
        return cls(problem, dictionary, data / np.sqrt(noise), noise, price)

    @cached_property
    def subsets(self) -> Subsets:
        """Least squares on any support."""
        return Subsets(self.dictionary, self.data)
