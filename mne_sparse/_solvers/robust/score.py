"""The score of a set of atoms, a pure function of them and of the noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import lgamma

import numpy as np

from ..types import FloatArray
from .atoms import Atom, Shape
from .columns import Columns
from .priors import Priors


class Evidence:
    """The likelihood of some columns, blind to the orthonormal patterns ``blind``."""

    def __init__(self, columns: Columns, blind: FloatArray, priors: Priors, alpha: float) -> None:
        self.columns, self.blind, self.priors, self.alpha = columns, blind, priors, alpha
        self.data = self.seen(columns.data)

    def seen(self, fields: FloatArray) -> FloatArray:
        """Return what is left of some fields without the faulty channels."""
        return fields - self.blind @ (self.blind.T @ fields) if self.blind.size else fields

    def given(self, atoms: Sequence[Atom]) -> "Fit":
        """Return the posterior of some atoms' amplitudes."""
        fields = np.hstack([self.data[:, :0], *(atom.shape.fields for atom in atoms)])
        owners = [atom for atom in atoms for _ in atom.shape.fields.T]
        variances = self.columns.profiles[[a.profile for a in owners]].T * [
            a.energy for a in owners
        ]
        return Fit(self.data, self.seen(fields), np.sqrt(variances))

    def price(self, atom: Atom, loudest: float) -> float:
        """Return minus the log prior of the places and moments that the data cannot tell from it.

        Moments are expected to be about the size that the ``loudest`` energy takes, with heavy
        tails. So a weak field is more likely from a deep source than from a shallow one.
        """
        shape, priors = atom.shape, self.priors
        expected = shape.strengths * loudest
        variance = 1 + shape.spread[:, None] * expected
        strain = min(len(shape.spread), 3) * atom.energy / (expected + 3)
        cost = np.log(variance).sum(0) + 6 * np.log1p(strain / 4) + atom.energy * shape.misfits
        place = np.logaddexp.reduce(shape.log_prior - cost / 2)
        profile = self.columns.log_prior[atom.profile]
        return float(priors.source_price - place - shape.log_share - profile)

    def score(self, atoms: Sequence[Atom]) -> float:
        """Return the log posterior odds of some atoms against none."""
        if not atoms:
            return 0.0
        priors, loudest = self.priors, max(atom.energy for atom in atoms)
        # The atoms could come in any order. One that gains little cannot be told from none.
        orders = lgamma(len(atoms) + 1) / len(atoms)
        fit = self.given(atoms)
        prices = np.array([self.price(atom, loudest) for atom in atoms]) - orders
        prices = np.maximum(prices, priors.least_gain + self._ghosts(atoms, fit))
        return fit.log_likelihood - self.alpha * float(prices.sum())

    def _ghosts(self, atoms: Sequence[Atom], fit: "Fit") -> FloatArray:
        """Return what each atom could gain from the errors in the fields of stronger ones.

        Such a ghost has their waveform. Close by it can take much more: the stronger source is
        off the grid, or not quite a point.
        """
        first = np.cumsum([0] + [atom.shape.fields.shape[1] for atom in atoms[:-1]])
        products = fit.amplitudes[:, first].T @ fit.amplitudes[:, first]
        power = products.diagonal()
        along = products**2 / (power[:, None] + 1e-30) * (power > power[:, None])
        points = np.array([atom.shape.positions for atom in atoms])
        gaps = np.linalg.norm(points[:, None, :, None] - points[None, :, None], axis=4).min((2, 3))
        near = np.nan_to_num(np.exp(-((gaps / (2 * self.priors.cell)) ** 4)))
        return np.sum(along * (self.priors.field_error**2 + 0.3 * near), axis=1) / 2

    def timed(self, shape: Shape, fit: "Fit", like: Atom | None = None) -> Atom:
        """Give a shape the profile and the energy that are most probable beside a fit's atoms."""
        match, seen = fit.probe(self.seen(shape.fields[:, 0]))
        profiles, log_prior = self.columns.profiles, self.columns.log_prior
        squares = match**2
        energy = np.full(
            (len(profiles), 1), max(np.sum(np.maximum(squares / seen - 1, 0) / seen.mean()), 1.0)
        )
        for _ in range(2):
            weight = profiles / (1 + energy * profiles * seen)
            energy *= ((weight**2 / profiles) @ squares / (weight @ seen))[:, None]
            energy = np.maximum(energy, 1.0)
        variance = energy * profiles
        ratio = 1 + variance * seen
        evidence = ((variance / ratio) @ squares - np.log(ratio).sum(1)) / 2 + log_prior
        best = int(evidence.argmax())
        return Atom(shape, best, float(energy[best, 0]))


@dataclass(frozen=True)
class Fit:
    """Columns z ~ N(0, I + A Γ Aᵀ), each with its own diagonal Γ."""

    data: FloatArray  # (rank, n_columns)
    fields: FloatArray  # A, (rank, k)
    std: FloatArray  # √Γ, (n_columns, k)

    @cached_property
    def _system(self) -> FloatArray:
        scales = self.std[:, :, None] * self.std[:, None]
        return np.eye(self.fields.shape[1]) + scales * (self.fields.T @ self.fields)

    @cached_property
    def covariance(self) -> FloatArray:
        """Of the amplitudes, shape (n_columns, k, k)."""
        return np.linalg.inv(self._system) * self.std[:, :, None] * self.std[:, None]

    @cached_property
    def amplitudes(self) -> FloatArray:
        """Their posterior mean, shape (n_columns, k)."""
        return (self.covariance @ (self.data.T @ self.fields)[:, :, None])[:, :, 0]

    @cached_property
    def residual(self) -> FloatArray:
        """The data less the model, shape (rank, n_columns)."""
        return self.data - self.fields @ self.amplitudes.T

    @property
    def log_likelihood(self) -> float:
        """Relative to noise alone."""
        explained = np.sum(self.amplitudes * (self.data.T @ self.fields))
        return float(explained - np.linalg.slogdet(self._system)[1].sum()) / 2

    def probe(self, field: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return aᵀC⁻¹z and aᵀC⁻¹a of a further field, for each column."""
        overlap = field @ self.fields
        seen = field @ field - (self.covariance @ overlap) @ overlap
        return field @ self.residual, np.maximum(seen, 1e-9)
