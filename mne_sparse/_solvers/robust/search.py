"""The search for the best set of atoms: add one, re-place the others, try removals."""

from collections import Counter
from dataclasses import replace

import numpy as np

from ..types import FloatArray
from .atoms import Atom, Shape
from .columns import Columns
from .faults import Faults
from .head import Head
from .placing import Placer
from .score import Evidence

# Passes over the atoms after a change, and waveforms that are tried before giving up.
_SWEEPS, _SEEDS = 3, 2
# Nats that a new atom may fall short by and still gain from re-placing the others.
_HOPE = 5.0
# A residual below this share of the noise is scaled up to it, by at most so much.
_CLEAN, _SHARPEST = 0.2, 500.0


class Search:
    """Climbs the score. ``atoms`` and ``channels`` hold the sources and the faulty channels."""

    def __init__(self, head: Head, alpha: float, max_iter: int) -> None:
        self.head, self._alpha, self._moves_left = head, alpha, max_iter
        self.faults = Faults(head.whitener, head.unwhitener, head.problem.is_eeg, head.priors)
        self.faults.can_fail &= head.problem.has_channels
        self.atoms: list[Atom] = []
        self.hopeful: list[Atom] = []  # The best atom that was not good enough.
        self.channels: list[int] = []
        self.converged, self.is_full = True, False

    def use(self, columns: Columns, fitted: FloatArray | None = None) -> None:
        """Work on other columns from now on, keeping the shapes. See ``Columns.saturated``."""
        self._columns, blind = columns, self.faults.basis(self.channels)
        saturated = columns.saturated(self.head.priors.field_error, blind, fitted)
        self._fitted = fitted
        self._prices = self.faults.prices(saturated.data)
        self.evidence = Evidence(saturated, blind, self.head.priors, self._alpha)
        self.placer = Placer(self.head, self.evidence)
        self._tried: set[object] = set()
        flat = int(np.argmin(columns.profiles.max(1)))
        self.atoms = [replace(atom, profile=flat) for atom in self.atoms]
        for i, atom in enumerate(self.atoms):
            fit = self.evidence.given(self.atoms[:i] + self.atoms[i + 1 :])
            self.atoms[i] = self.evidence.timed(atom.shape, fit)

    def run(self, thorough: bool = True) -> None:
        """Improve the atoms until no move raises the score; if not thorough, with dipoles alone."""
        self._thorough = thorough
        self._visits: Counter[frozenset[int]] = Counter()
        self.atoms = self._settle(
            self.atoms, set(range(len(self.atoms))), set(range(len(self.atoms)))
        )
        moves = [
            self._clear,
            self._accuse_gross,
            self._prune,
            self._blink,
            self._grow,
            self._accuse,
        ]
        moves += [self._acquit, self._rearrange] if thorough else [self._acquit]
        while True:
            score = self.evidence.score(self.atoms)
            if not any(move(score) for move in moves):
                return
            self._moves_left -= 1
            if self._moves_left < 0:
                self.converged = False
                return

    def sharpen(self) -> None:
        """Place the atoms again if the data are far cleaner than the noise was said to be.

        The covariance decides what is there, and the data still say where.
        """
        everything, total = set(range(len(self.atoms))), 1.0
        while self.atoms and total < _SHARPEST:
            evidence, fields = self.evidence, self.evidence.given(self.atoms).fields
            left = evidence.data - fields @ np.linalg.lstsq(fields, evidence.data)[0]
            factor = min(_CLEAN / (np.mean(left**2) + 1e-30), _SHARPEST / total, 30)
            if factor < 2:
                return
            columns = replace(evidence.columns, data=np.sqrt(factor) * evidence.columns.data)
            self.evidence = Evidence(columns, evidence.blind, self.head.priors, self._alpha)
            self.placer, total = Placer(self.head, self.evidence), total * factor
            self.head.sharpening /= np.sqrt(factor)  # A wrong skull would have left a residual.
            louder = [replace(atom, energy=factor * atom.energy) for atom in self.atoms]
            self.atoms = self._settle(louder, everything, set())
            while self._prune(self.evidence.score(self.atoms)):
                everything = set(range(len(self.atoms)))

    def _with_faults(self, channels: list[int], atoms: list[Atom] | None = None) -> bool:
        """Change the faulty channels. That changes the noise, so it could go round in circles."""
        self._visits[frozenset(channels)] += 1
        if self._visits[frozenset(channels)] > 2:
            return False
        self.atoms = atoms or self.atoms
        self.channels, everything = channels, set(range(len(self.atoms)))
        self.use(self._columns, self._fitted)
        self.atoms = self._settle(self.atoms, everything, everything)
        return True

    def _trusting(self, channel: int) -> Evidence:
        blind = self.faults.basis([other for other in self.channels if other != channel])
        return Evidence(self.evidence.columns, blind, self.head.priors, self._alpha)

    def _clear(self, score: float) -> bool:
        """Clear a faulty channel that the atoms explain."""
        for channel in self.channels:
            evidence = self._trusting(channel)
            if (
                self.faults.gains(evidence.given(self.atoms), evidence.blind)[channel]
                < self._prices[channel]
            ):
                return self._with_faults([other for other in self.channels if other != channel])
        return False

    def _accuse_gross(self, score: float) -> bool:
        return self._accuse(score, gross=True)

    def _accuse(self, score: float, gross: bool = False) -> bool:
        """Call the worst channel faulty; with ``gross``, only if no source can gain as much."""
        fit = self.evidence.given(self.atoms)
        surplus = self.faults.gains(fit, self.evidence.blind) - self._prices
        worst = int(surplus.argmax())
        if surplus[worst] <= 0 or self._rows_left() < 2:
            return False
        if (
            gross
            and surplus[worst] < self.head.screen.look(fit.residual, self._columns).merit.max()
        ):
            return False
        return self._with_faults([*self.channels, worst])

    def _acquit(self, score: float) -> bool:
        """Try a source in place of each faulty channel: one just under it can look like a fault."""
        for channel in self.channels:
            evidence = self._trusting(channel)
            fit, placer = evidence.given(self.atoms), Placer(self.head, evidence)
            surplus = self.faults.gains(fit, evidence.blind)[channel] - self._prices[channel]
            for seed in placer.seeds(fit, 1):
                new = placer.place(seed, self.atoms, True, discs=False)
                grown = [*self.atoms, placer.place(new, self.atoms, False, discs=False)]
                if evidence.score(grown) > evidence.score(self.atoms) + surplus:
                    return self._with_faults([c for c in self.channels if c != channel], grown)
        return False

    def _rows_left(self) -> int:
        """Count the rows that no atom takes where they overlap most, at three for each."""
        profiles = self.evidence.columns.profiles
        active = sum(
            len(a.shape.fields.T) * (a.energy * profiles[a.profile] > 1) for a in self.atoms
        )
        return 5 * len(self.evidence.data) // 6 - len(self.channels) - 3 * int(np.max(active))

    def _settle(
        self, atoms: list[Atom], stale: set[int], anywhere: set[int], pairs: bool = True
    ) -> list[Atom]:
        """Re-place the stale atoms, and the rivals of any that moves; some may go anywhere."""
        atoms, stale = list(atoms), set(stale)
        for sweep in range(_SWEEPS):
            for i in range(len(atoms)):
                if i in stale:
                    stale.remove(i)
                    old, others = atoms[i], atoms[:i] + atoms[i + 1 :]
                    atoms[i] = self.placer.place(
                        old, others, not sweep and i in anywhere, pairs, self._thorough
                    )
                    if abs(old.shape.fields[:, 0] @ atoms[i].shape.fields[:, 0]) < 0.995:
                        stale |= self._rivals(atoms[i], atoms) | {i}
        return atoms

    def _rivals(self, atom: Atom, atoms: list[Atom]) -> set[int]:
        """Return which atoms are active with one, and could imitate part of it or it of them."""
        profiles, rivals = self.evidence.columns.profiles, set()
        for i, other in enumerate(atoms):
            together = np.sqrt(profiles[atom.profile] * profiles[other.profile]).sum()
            if (
                other is not atom
                and together > 0.3
                and together * self._overlap(atom.shape, other.shape) > 0.2
            ):
                rivals.add(i)
        return rivals

    def _overlap(self, a: Shape, b: Shape) -> float:
        return max(
            float(np.linalg.norm(x.fields[:, 0] @ self.head.span(y))) for x, y in ((a, b), (b, a))
        )

    def _prune(self, score: float) -> bool:
        """Drop the atom that is least worth its price, if any is not."""
        rests = [self.atoms[:i] + self.atoms[i + 1 :] for i in range(len(self.atoms))]
        scores = [self.evidence.score(rest) for rest in rests]
        if not rests or max(scores) <= score:
            return False
        worst = int(np.argmax(scores))
        rest = rests[worst]
        settled = self._settle(rest, self._rivals(self.atoms[worst], rest), set())
        self.atoms = max(rest, settled, key=self.evidence.score)
        return True

    def _take(self, atoms: list[Atom], score: float) -> bool:
        if better := self.evidence.score(atoms) > score + 0.01:
            self.atoms = atoms
        return better

    def _blink(self, score: float) -> bool:
        """Add an artefact of the eyes."""
        fit, names = self.evidence.given(self.atoms), [atom.shape.name for atom in self.atoms]
        for shape in self.head.eyes.seeds:
            seed = self.evidence.timed(shape, fit)
            if shape.name not in names and self.evidence.score([*self.atoms, seed]) > score - _HOPE:
                new = self.placer.place(seed, self.atoms, False)
                if self._take([*self.atoms, new], score) or self._take([*self.atoms, seed], score):
                    return True
        return False

    def _grow(self, score: float) -> bool:
        """Add an atom for a waveform that is left."""
        self.hopeful = []
        self.is_full = self._rows_left() < 3
        for seed in (
            []
            if self.is_full
            else self.placer.seeds(self.evidence.given(self.atoms), _SEEDS if self._thorough else 1)
        ):
            new = self.placer.place(seed, self.atoms, True, discs=False)
            new = self.placer.place(new, self.atoms, False, discs=False)
            grown = [*self.atoms, new]
            self.hopeful = self.hopeful or [new]
            if (first := self.evidence.score(grown)) < score - _HOPE:
                continue
            rivals = self._rivals(new, self.atoms)
            settled = self._settle(grown, rivals | {len(self.atoms)}, rivals)
            if self._take(settled, max(score + 1e-6, first - 1)) or self._take(grown, score):
                return True
        return False

    def _rearrange(self, score: float) -> bool:
        """Try each atom's rivals without it, and each pair as two sources or as one."""
        for i, atom in sorted(enumerate(self.atoms), key=lambda item: item[1].energy):
            rest = self.atoms[:i] + self.atoms[i + 1 :]
            rivals = self._rivals(atom, rest)
            key = (atom.shape.key, *(rest[r].shape.key for r in sorted(rivals)))
            if key in self._tried:
                continue
            self._tried.add(key)
            if rivals and self._take(self._settle(rest, rivals, rivals), score):
                return True
            if len(atom.shape.parts) == 2:
                parts = sorted(halves(atom), key=lambda part: -part.energy)
                for kept in (parts[:1], parts):
                    new = set(range(len(rest), len(rest) + len(kept)))
                    if self._take(
                        self._settle([*rest, *kept], new | rivals, new, pairs=False), score
                    ):
                        return True
        return False


def halves(atom: Atom) -> list[Atom]:
    """Return the parts of an atom as atoms of their own."""
    atoms = []
    for part in atom.shape.parts:
        norm = float(np.linalg.norm(part.field)) or 1.0
        alone = replace(part, moment=part.moment / norm, field=part.field / norm)
        shape = replace(atom.shape, fields=alone.field[:, None], parts=(alone,))
        atoms.append(Atom(shape, atom.profile, max(atom.energy * norm**2, 1.0)))
    return atoms
