"""Atoms, and the best one to add to some others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..types import FloatArray, IntArray, Problem
from .noise import Scaled
from .scan import Blocks, Context, Scan, channel_evidence

POOL = 200
PRIOR = 2.0
PRICE = 2.0
CPRICE = 4.0
GHOST = 0.02
CGHOST = 0.02
PER_DOF = 0.1
SLACK = 0.02
SLACKW = 1.0


@dataclass(frozen=True)
class Pool:
    """Some candidates, with whitened lead fields (rank, d, n) in double precision."""

    locations: IntArray
    gain: FloatArray
    scatter: FloatArray | None


@dataclass(frozen=True)
class Dipole:
    """A source of one position and orientation."""

    pool: Pool
    index: int
    direction: FloatArray
    surplus: float  # Evidence less price, nats.
    wave: FloatArray  # Whitened data times its waveform; comparable across noise estimates.
    slack: FloatArray  # Columns that span the uncertainty of its pattern.

    @property
    def location(self) -> int:
        return int(self.pool.locations[self.index])

    @property
    def pattern(self) -> FloatArray:
        return self.pool.gain[:, :, self.index] @ self.direction


@dataclass(frozen=True)
class Fault:
    """A faulty channel."""

    channel: int
    surplus: float


Atom = Dipole | Fault


class Head:
    """The whitened lead field of every location."""

    def __init__(self, problem: Problem, whitener: FloatArray, use_normals: bool) -> None:
        self.problem, self.whitener = problem, whitener
        gain = problem.sensor_gain.astype(np.float32, copy=False)
        # Nanoampere-metres keep single precision far from overflow.
        self.unit = 1 / np.abs(whitener @ gain[:, :: max(1, gain.shape[1] // 100)]).max()
        gain = (self.unit * whitener).astype(np.float32) @ gain
        gain = gain.reshape(len(gain), -1, problem.n_orient).transpose(0, 2, 1)
        self.gain = np.ascontiguousarray(gain)
        if problem.orient_scale is not None:
            self.gain *= problem.orient_scale.T
        self.row_power = np.einsum("rdn,rdn->rn", self.gain, self.gain)
        self.scatter = None
        cortex = (
            problem.cortex()
            if use_normals and problem.n_orient == 3 and problem.orient_scale is None
            else None
        )
        if cortex is not None:
            self.scatter = np.tile(np.eye(3)[:, :, None] / 3, len(problem.positions))
            self.scatter[:, :, : len(cortex.scatter)] = cortex.scatter.transpose(1, 2, 0)

    def pool(self, locations: IntArray) -> Pool:
        problem = self.problem
        columns = problem.columns(locations).reshape(len(locations), -1).T
        gain = self.unit * self.whitener @ problem.sensor_gain.take(columns.ravel(), axis=1)
        gain = gain.reshape(len(gain), *columns.shape)
        if problem.orient_scale is not None:
            gain *= problem.orient_scale[locations].T
        return Pool(
            locations, gain, None if self.scatter is None else self.scatter[:, :, locations]
        )


class Model:
    """The evidence for atoms under one estimate of the noise."""

    def __init__(self, head: Head, scaled: Scaled, alpha: float) -> None:
        self.head, self.scaled, self.alpha = head, scaled, alpha
        sample = np.arange(0, head.gain.shape[2], max(1, head.gain.shape[2] // 500))
        typical = np.median(scaled.row_scale**2 @ head.row_power[:, sample])
        loudest = max(np.sum(scaled.clean**2, axis=0).max(), len(scaled.data))
        self.scale = scaled.row_scale * np.sqrt(PRIOR * loudest / typical)
        self.channels = scaled.row_scale[:, None] * head.whitener
        self._blocks: dict[int, tuple[Pool, Blocks]] = {}

    @cached_property
    def everywhere(self) -> Blocks:
        return Blocks(self.scale.astype(np.float32)[:, None, None] * self.head.gain)

    def blocks(self, pool: Pool) -> Blocks:
        if id(pool) not in self._blocks:
            self._blocks[id(pool)] = (
                pool,
                Blocks(self.scale[:, None, None] * pool.gain, pool.scatter),
            )
        return self._blocks[id(pool)][1]

    def context(self, others: list[Atom], like: Dipole | None = None) -> Context:
        columns = [np.zeros((len(self.scale), 0))]
        dof = self.scaled.dof
        for atom in others:
            if isinstance(atom, Fault):
                pattern = self.channels[:, [atom.channel]]
                columns.append(1e4 * pattern / np.linalg.norm(pattern))
            else:
                columns.append((np.sqrt(3 / dof) * self.scale * atom.pattern)[:, None])
                if like is not None and SLACKW and len(atom.wave) == len(like.wave):
                    shared = min((atom.wave @ like.wave) ** 2, 1.0)
                    columns.append(np.sqrt(SLACKW * shared / (1 - shared + SLACK)) * atom.slack)
        return Context.given(np.hstack(columns), self.scaled.data, dof)

    def search_pool(self, context: Context, size: int = 0) -> Pool:
        evidence = Scan(self.everywhere, context).free_evidence
        size = min(size or POOL, len(evidence))
        return self.head.pool(np.sort(np.argpartition(-evidence, size - 1)[:size]))

    def best_dipole(self, pool: Pool, context: Context) -> Dipole:
        scan = Scan(self.blocks(pool), context)
        return self.dipole(pool, scan, int(scan.evidence.argmax()))

    def dipole(self, pool: Pool, scan: Scan, index: int) -> Dipole:
        evidence, wave, moment = scan.evidence, scan.waveform(index), scan.moments[:, index]
        total = evidence.max() + np.log(
            np.exp(evidence - evidence.max()).sum() / self.head.gain.shape[2]
        )
        price = (
            PRICE + PER_DOF * self.scaled.dof + GHOST / 2 * np.sum((self.scaled.clean @ wave) ** 2)
        )
        slack = scan.blocks.gain[:, :, index] @ scan.root[:, :, index].T
        return Dipole(
            pool,
            index,
            moment / np.linalg.norm(moment),
            float(total - self.alpha * price) - 4 * (self.alpha - 1),
            wave,
            slack,
        )

    def best_fault(self, context: Context) -> Fault:
        evidence, waves = channel_evidence(self.channels, context)
        channel = int(evidence.argmax())
        wave = waves[channel] / (np.linalg.norm(waves[channel]) or 1)
        price = (
            CPRICE
            + np.log(len(evidence))
            + PER_DOF * self.scaled.dof
            + CGHOST / 2 * np.sum((self.scaled.clean @ wave) ** 2)
        )
        return Fault(channel, float(evidence[channel] - price))
