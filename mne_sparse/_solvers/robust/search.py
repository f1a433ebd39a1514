"""The search for the best set of atoms: add one, re-place the others, try removals."""

from dataclasses import replace

import numpy as np

from .head import Head
from .model import Atom, Dipole, Fault, Model, channels, dipoles, surplus
from .noise import Noise

# Times that the noise is estimated again, and passes over the atoms after a change.
_ROUNDS, _SWEEPS = 4, 3
# Nats that a candidate may fall short by and still gain from re-placing the others.
_HOPE = 4.0
# Nats that trading one atom for another must gain; less is the same model placed again.
_SWAP_GAIN = 0.5
# A source that can imitate this much of another atom's field may be in the wrong place for it.
_RIVAL, _MOST_RIVALS = 0.3, 2
_MAX_SOURCES = 10


def _key(atom: Atom) -> int:
    return atom.location if isinstance(atom, Dipole) else -1 - atom.channel


class Search:
    """Climbs the model's score, estimating the noise again as the model grows."""

    def __init__(self, head: Head, noise: Noise, alpha: float, max_iter: int) -> None:
        self._head, self._noise, self._alpha, self._moves_left = head, noise, alpha, max_iter
        self.converged, self.is_full = True, False
        self._tried: set[tuple[int, ...]] = set()
        scaled, loud = noise.first_guess()
        self.model = Model(head, scaled, alpha)
        self.atoms = self._settle([Fault(channel) for channel in loud], set())

    def run(self) -> "Search":
        """Find ``atoms``, and leave in ``model`` the noise under which they were placed."""
        hopeful = self._climb(thorough=False)
        for _ in range(_ROUNDS):
            n_atoms = len(self.atoms)
            # The best rejected candidate is left out of the noise too, lest it hide itself.
            self._renew(hopeful)
            hopeful = self._climb(thorough=True)
            if len(self.atoms) == n_atoms:
                break
        # The covariance decides what is there. Data that are much cleaner still say where.
        for _ in range(2):
            if dipoles(self.atoms) and self.model.scaled.is_clean:
                self._renew(self.atoms, sharp=True)
                self.atoms = [atom for atom in self.atoms if surplus(atom) > 0]
        return self

    def _renew(self, fitted: list[Atom], sharp: bool = False) -> None:
        """Take what some atoms leave as the noise, and re-place the current ones under it."""
        sources = np.reshape([d.pattern for d in dipoles(fitted)], (-1, len(self._head.gain))).T
        self.model = Model(
            self._head, self._noise.given(sources, channels(fitted), sharp), self._alpha
        )
        self._tried.clear()
        # Their waveforms are in the terms of the old estimate.
        stale = [replace(a, wave=a.wave[:0]) if isinstance(a, Dipole) else a for a in self.atoms]
        self.atoms = self._settle(stale, set(range(len(stale))))

    def _place(self, others: list[Atom], old: Atom | None, anywhere: bool) -> Atom:
        """Return the best atom given the others: a source or a fault, near ``old`` or anywhere."""
        model, like = self.model, old if isinstance(old, Dipole) else None
        context = model.context(others, like)
        fault = model.fault(context)
        if anywhere:
            pool = model.shortlist(context if like is None else context.along(like.wave))
        elif like is not None:
            pool = like.pool
        else:
            return fault
        dipole = model.dipole(pool, model.scan(pool, context), others)
        taken = any(other.location == dipole.location for other in dipoles(others))
        return fault if surplus(fault) > surplus(dipole) or taken else dipole

    def _settle(self, atoms: list[Atom], anywhere: set[int]) -> list[Atom]:
        """Re-place each atom in turn until none moves; some may first go anywhere."""
        atoms, n_still = list(atoms), 0
        for step in range(_SWEEPS * len(atoms)):
            i = step % len(atoms)
            new = self._place(atoms[:i] + atoms[i + 1 :], atoms[i], step in anywhere)
            n_still = n_still + 1 if _key(new) == _key(atoms[i]) else 1
            atoms[i] = new
            if n_still >= len(atoms):
                break
        return atoms

    def _rivals(self, atom: Atom, others: list[Atom]) -> set[int]:
        """Return which of the others could explain much of an atom's field, or it theirs."""

        def overlap(a: Atom, b: Atom) -> float:
            if isinstance(a, Fault):
                return 0.0
            pattern = self.model.pattern(b)
            return float(np.linalg.norm(pattern @ a.slack[0]) / (np.linalg.norm(pattern) or 1))

        overlaps = np.array([max(overlap(atom, other), overlap(other, atom)) for other in others])
        return {int(i) for i in np.argsort(-overlaps)[:_MOST_RIVALS] if overlaps[i] > _RIVAL}

    def _without_one(self, atoms: list[Atom], to_beat: float) -> list[Atom] | None:
        """Return the atoms less one, re-placed, if that beats a score."""
        for atom in sorted(atoms, key=surplus):
            rest = [other for other in atoms if other is not atom]
            rivals = self._rivals(atom, rest)
            if to_beat == -np.inf:
                return self._settle(rest, rivals)
            trial = (_key(atom), *sorted(_key(rest[i]) for i in rivals))
            if rivals and trial not in self._tried:
                self._tried.add(trial)
                rest = self._settle(rest, rivals)
                if self.model.score(rest) > to_beat:
                    return rest
        return None

    def _has_room(self) -> bool:
        """Tell whether another source, at three rows each, leaves rows to measure the noise."""
        n_sources = len(dipoles(self.atoms))
        rows = len(self.atoms) + 2 * n_sources + 3
        return n_sources < _MAX_SOURCES and rows <= max(5 * len(self._head.gain) // 6, 3)

    def _climb(self, thorough: bool) -> list[Atom]:
        """Improve ``atoms``. Return them with the best candidate that was not good enough."""
        seen = set()
        while True:
            score, state = self.model.score(self.atoms), frozenset(map(_key, self.atoms))
            if score == -np.inf:
                self.atoms = self._without_one(self.atoms, score) or []
                continue
            faults: list[Atom] = [atom for atom in self.atoms if isinstance(atom, Fault)]
            if dipoles(self.atoms) and self.model.score(faults) > score:
                self.atoms = faults
                continue
            self.is_full = not self._has_room()
            if state in seen:
                return self.atoms
            seen.add(state)
            if not self._moves_left:
                self.converged = False
                return self.atoms
            better = self._without_one(self.atoms, score) if thorough else None
            if better is None:
                if self.is_full:
                    return self.atoms
                new = self._place(self.atoms, None, anywhere=True)
                grown = [*self.atoms, new]
                if surplus(new) < -_HOPE:
                    return grown
                if self.atoms:
                    grown = self._settle(grown, self._rivals(new, self.atoms))
                if self.model.score(grown) > score:
                    better = grown
                elif thorough and not state <= set(map(_key, grown)):
                    better = self._without_one(grown, score + _SWAP_GAIN)
                if better is None:
                    return grown
            self.atoms = better
            self._moves_left -= 1
