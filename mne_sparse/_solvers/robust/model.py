"""Atoms, their evidence under one estimate of the noise, and the score of a set of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..types import FloatArray
from .head import Head, Pool
from .noise import Scaled
from .scan import Blocks, Context, Scan, channel_evidence

# Candidates that a source may move among without a new scan of the whole brain.
_POOL = 200
# The moment's prior variance per axis, in units of that which would make the loudest waveform.
_PRIOR = 1.3
# Prior odds in nats against a first source, and against each further one: once there is a
# response, another source is no surprise. Position, orientation and waveform are paid for apart.
_FIRST_PRICE, _NEXT_PRICE = 1.0, -1.5
# The same against any faulty channel, and more against a source when the noise is only a guess.
_FAULT_PRICE, _GUESS_PRICE = 6.0, 6.0
# Noise with a peaked spectrum comes from rhythms and artefacts, which are dipolar themselves:
# nats against a first source per e-fold by which the peak exceeds that of a flat spectrum.
_COLOUR_PRICE, _FLAT = 3.0, 1.5
# A residual above the covariance is not Gaussian noise: nats per e-fold of the excess.
_MISFIT_PRICE = 2.0
# Head-model error can imitate a source, or a fault, with this share of its waveform's power.
_GHOST_SOURCE, _GHOST_FAULT = 0.03, 0.06
# It seldom flattens a channel exactly: the share for a dead one, relative to a fault's.
_GHOST_DEAD = 0.3
# What the average reference leaves in a dead channel, relative to a live one's noise.
_DEAD_NOISE = 0.25
# Nats by which it must still misfit, so that a channel is not accused for being flat.
_DEAD_MISFIT = 3.0
# Where the residual is under this share of the covariance, all channels look silent.
_TRUSTED = 0.5
# Next to another source the share is larger: that source is off the grid, or not quite a point.
_GHOST_TWIN, _TWIN_DISTANCE = 0.8, 0.02
# The θ of ``sharpening`` for a skull conductivity that is wrong by a factor of two.
_SKULL_ERROR = 0.07
# A source may shift by about this much, in metres, while another is being placed.
_STEP = 0.004
_N_NEIGHBOURS, _N_SLACK = 6, 7


@dataclass(frozen=True, eq=False)
class Dipole:
    """A source with one spatial pattern: candidate ``index`` of ``pool``, along ``direction``."""

    pool: Pool
    index: int
    direction: FloatArray
    power: float  # What it explains, in units of the noise variance.
    cost: float  # What its free parameters and its price take off, in nats.
    wave: FloatArray
    slack: tuple[FloatArray, FloatArray]  # Where turning and shifting lead: a basis, its variances.

    @property
    def location(self) -> int:
        """The candidate's location."""
        return int(self.pool.locations[self.index])

    @cached_property
    def pattern(self) -> FloatArray:
        """The whitened field."""
        return self.pool.gain[:, :, self.index] @ self.direction


@dataclass(frozen=True, eq=False)
class Fault:
    """A faulty channel."""

    channel: int
    power: float = 0.0
    cost: float = 0.0


Atom = Dipole | Fault


def surplus(atom: Atom) -> float:
    """Return the log posterior odds of an atom, given the others."""
    return atom.power / 2 - atom.cost


def dipoles(atoms: Sequence[Atom]) -> list[Dipole]:
    """Return the sources among some atoms."""
    return [atom for atom in atoms if isinstance(atom, Dipole)]


def channels(atoms: Sequence[Atom]) -> list[int]:
    """Return the faulty channels among some atoms."""
    return [atom.channel for atom in atoms if isinstance(atom, Fault)]


def log_mean(evidence: FloatArray, n_candidates: float) -> float:
    """Average Bayes factors over equally likely candidates, of which the rest count as zero."""
    return float(evidence.max() + np.log(np.exp(evidence - evidence.max()).sum() / n_candidates))


class Model:
    """The evidence for atoms under one estimate of the noise."""

    def __init__(self, head: Head, scaled: Scaled, alpha: float) -> None:
        self.head, self.scaled, self._alpha = head, scaled, alpha
        typical = np.median(scaled.row_scale**2 @ head.row_power)
        loudest = max(np.sum(scaled.clean**2, axis=0).max(), len(scaled.data))
        self.scale = scaled.row_scale * np.sqrt(_PRIOR * loudest / typical)
        self.whitener = scaled.row_scale[:, None] * head.whitener
        guess = head.problem.noise_is_guess
        self._doubt = _GUESS_PRICE if guess else _MISFIT_PRICE * np.log(max(scaled.misfit, 1))
        colour = np.clip(np.log(scaled.colour / _FLAT), 0, 1.2) if scaled.colour > 0 else 0.7
        self._first_price = _FIRST_PRICE + _COLOUR_PRICE * float(colour)
        self._blocks: dict[int, tuple[Pool, Blocks]] = {}

    @cached_property
    def _everywhere(self) -> Blocks:
        return Blocks(self.scale.astype(np.float32)[:, None, None] * self.head.gain)

    def pattern(self, atom: Atom) -> FloatArray:
        """Return an atom's field times its prior amplitude, which is unbounded for a fault."""
        if isinstance(atom, Dipole):
            return self.scale * atom.pattern
        pattern = self.whitener[:, atom.channel]
        return 1e4 * pattern / np.linalg.norm(pattern)

    def context(self, others: Sequence[Atom], like: Dipole | None = None) -> Context:
        """Return what the others leave for a source with about the waveform of ``like``.

        The more a source shares that waveform, the less the data pin its own position and
        orientation. Leaving those free lets synchronous sources move together.
        """
        columns = [np.zeros((len(self.scale), 0))] + [self.pattern(a)[:, None] for a in others]
        for atom in dipoles(others):
            if like is not None and len(atom.wave) == len(like.wave) > 0:
                shared = min(float(atom.wave @ like.wave) ** 2, 1.0)
                basis, variance = atom.slack
                columns.append(basis * np.sqrt(shared * variance / (1 + (1 - shared) * variance)))
        if like is not None:
            columns.append(self._skull_error(self.pattern(like), like.power))
        return Context.given(np.hstack(columns), self.scaled.data, self.scaled.dof)

    def score(self, atoms: Sequence[Atom]) -> float:
        """Return the log posterior of some atoms; minus infinity if one is not worth its cost."""
        if any(surplus(atom) <= 0 for atom in atoms):
            return -np.inf
        # Where there are several sources, none has paid for being the first.
        first = self._alpha * (self._first_price - _NEXT_PRICE) * (len(dipoles(atoms)) > 1)
        return self._explained(atoms) / 2 - sum(atom.cost for atom in atoms) - first

    def ranked(self, atoms: Sequence[Atom]) -> list[Dipole]:
        """Order the sources so that each adds most to those before it."""
        before, left = [a for a in atoms if isinstance(a, Fault)], dipoles(atoms)
        order = list[Dipole]()
        while left:
            order.append(max(left, key=lambda d: self._explained([*before, *order, d])))
            left.remove(order[-1])
        return order

    def _explained(self, atoms: Sequence[Atom]) -> float:
        return float(np.sum((self.context(atoms).explained.T @ self.scaled.data) ** 2))

    def shortlist(self, context: Context, size: int = 0) -> Pool:
        """Scan the whole brain and return the best candidates."""
        evidence = Scan(self._everywhere, context).free_evidence
        size = min(size or _POOL, len(evidence))
        return self.head.pool(np.sort(np.argpartition(-evidence, size - 1)[:size]))

    def scan(self, pool: Pool, context: Context) -> Scan:
        """Scan a shortlist."""
        if id(pool) not in self._blocks:
            blocks = Blocks(self.scale[:, None, None] * pool.gain, pool.scatter)
            self._blocks[id(pool)] = pool, blocks
        return Scan(self._blocks[id(pool)][1], context)

    def dipole(
        self,
        pool: Pool,
        scan: Scan,
        others: Sequence[Atom],
        index: int | None = None,
        evidence: float | None = None,
    ) -> Dipole:
        """Make a source of a candidate (default: the best), with the evidence of the scan."""
        index = int(scan.evidence.argmax()) if index is None else index
        if evidence is None:
            evidence = log_mean(scan.evidence, self.head.n_locations)
        power, wave, moment = float(scan.power[index]), scan.waveform(index), scan.moments[:, index]
        positions = self.head.problem.positions
        gaps = [positions[d.location] - positions[pool.locations[index]] for d in dipoles(others)]
        cost = power / 2 - evidence + self._doubt + (_NEXT_PRICE if gaps else self._first_price)
        if gaps:
            nearness = np.exp(-((np.linalg.norm(gaps, axis=1).min() / _TWIN_DISTANCE) ** 4))
            cost = max(cost, (_GHOST_SOURCE + _GHOST_TWIN * nearness) / 2 * self._power_along(wave))
        direction, slack = moment / np.linalg.norm(moment), self._slack(pool, scan, index)
        return Dipole(pool, index, direction, power, self._alpha * cost, wave, slack)

    def fault(self, context: Context) -> Fault:
        """Return the channel that is most likely to be faulty."""
        evidence, waves = channel_evidence(self.whitener, context)
        power = np.einsum("ij,ij->i", waves, waves)
        # A dead channel's misfit has no free waveform to pay for: it is minus the prediction.
        free, dead = power / 2 - evidence, self._recorded / (2 * _DEAD_NOISE**2)
        price = _FAULT_PRICE + np.log(len(power))
        if self.scaled.misfit > _TRUSTED:  # Its silence is evidence too, but never enough alone.
            dead = dead + max(context.dof * np.log(_DEAD_NOISE), _DEAD_MISFIT - price)
        # The last term settles ties by the data, not by the order of the channels.
        channel = int(np.argmax(power / 2 - np.minimum(free, dead) + 1e-6 * power))
        ghost = _GHOST_FAULT / 2 * self._power_along(waves[channel]) / (power[channel] or 1)
        cost = min(
            max(free[channel] + price, ghost), max(dead[channel] + price, _GHOST_DEAD * ghost)
        )
        return Fault(channel, float(power[channel]), float(cost))

    @cached_property
    def _recorded(self) -> FloatArray:
        """Each channel's own power, in units of the noise that the other channels leave it."""
        channels = (self.head.unwhitener / self.scaled.row_scale) @ self.scaled.data
        return np.sum(channels**2, axis=1) * np.sum(self.whitener**2, axis=0)

    def _power_along(self, wave: FloatArray) -> float:
        return float(np.sum((self.scaled.clean @ wave) ** 2))

    def _skull_error(self, field: FloatArray, power: float) -> FloatArray:
        """Return the column by which a wrong skull changes the shape of a source's field."""
        unit = field / (np.linalg.norm(field) or 1)
        change = self.scale * (self.head.sharpening @ (unit / self.scale))
        error = 0.0 if self.scaled.is_clean else _SKULL_ERROR  # A wrong skull leaves a residual.
        return error * np.sqrt(power) * (change - unit * (unit @ change))[:, None]

    def _slack(self, pool: Pool, scan: Scan, index: int) -> tuple[FloatArray, FloatArray]:
        positions, gain = self.head.problem.positions[pool.locations], scan.blocks.gain
        squares = np.sum((positions - positions[index]) ** 2, axis=1)
        near = np.argsort(squares, kind="stable")[: _N_NEIGHBOURS + 1]
        steps = np.einsum(
            "rdn,d->rn", gain[:, :, near] - gain[:, :, [index]], scan.moments[:, index]
        )
        skull = self._skull_error(gain[:, :, index] @ scan.moments[:, index], scan.power[index])
        tangent = np.hstack(
            [gain[:, :, index], steps * _STEP / np.sqrt(squares[near] + _STEP**2 / 16), skull]
        )
        variance, vectors = np.linalg.eigh(tangent.T @ tangent)
        variance = np.maximum(variance[-_N_SLACK:], 1e-9)
        return tangent @ vectors[:, -_N_SLACK:] / np.sqrt(variance), variance
