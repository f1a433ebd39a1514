"""The search for the best set of atoms."""

import numpy as np

from .model import Atom, Dipole, Fault, Head, Model
from .noise import Noise

ROUNDS = 4
HOPE = 4.0
SWEEPS = 3


def _key(atoms: list[Atom]) -> set[int]:
    return {a.location if isinstance(a, Dipole) else -1 - a.channel for a in atoms}


def _best(model: Model, others: list[Atom], old: Atom | None, everywhere: bool) -> Atom:
    like = old if isinstance(old, Dipole) else None
    context = model.context(others, like)
    fault = model.best_fault(context)
    if everywhere and not (isinstance(old, Fault) and fault.surplus > 100):
        pool = model.search_pool(context)
    elif like is not None:
        pool = like.pool
    else:
        return fault
    dipole = model.best_dipole(pool, context)
    return dipole if dipole.surplus >= fault.surplus else fault


def _settle(model: Model, atoms: list[Atom], everywhere: bool = False) -> list[Atom]:
    atoms, quiet = list(atoms), 0
    for step in range(SWEEPS * len(atoms)):
        i = step % len(atoms)
        new = _best(model, atoms[:i] + atoms[i + 1 :], atoms[i], everywhere and step < len(atoms))
        quiet = quiet + 1 if _key([new]) == _key([atoms[i]]) else 1
        atoms[i] = new
        if quiet >= len(atoms):
            break
    return atoms


def _prune(model: Model, atoms: list[Atom], limit: float) -> list[Atom]:
    while atoms and (worst := min(atoms, key=lambda a: a.surplus)).surplus < limit:
        atoms = _settle(model, [a for a in atoms if a is not worst], True)
    return atoms


def _grow(model: Model, atoms: list[Atom], limit: float) -> list[Atom]:
    rank = len(model.scale)
    while (
        sum(3 if isinstance(a, Dipole) else 1 for a in atoms) + 3 <= max(2 * rank // 3, 3)
        and len(atoms) < 20
    ):
        new = _best(model, atoms, None, True)
        if new.surplus < -HOPE:
            break
        grown = _settle(model, [*atoms, new], EVERY) if atoms else [new]
        if grown[-1].surplus < limit and grown[-1].surplus == min(a.surplus for a in grown):
            break
        grown = _prune(model, grown, limit)
        if len(grown) <= len(atoms):
            return grown
        atoms = grown
    return atoms


EVERY = False
FIRST = -3.0


def search(head: Head, noise: Noise, alpha: float) -> tuple[Model, list[Atom], bool]:
    scaled, loud = noise.first_guess()
    model = Model(head, scaled, alpha)
    atoms: list[Atom] = [Fault(c, 0.0) for c in loud]
    atoms = _grow(model, atoms, FIRST)
    for _ in range(ROUNDS):
        before = atoms
        sources = np.reshape(
            [a.pattern for a in atoms if isinstance(a, Dipole)], (-1, len(head.gain))
        ).T
        model = Model(
            head, noise.given(sources, [a.channel for a in atoms if isinstance(a, Fault)]), alpha
        )
        atoms = _grow(model, _prune(model, _settle(model, atoms, True), 0), 0)
        if len(atoms) == len(before):
            break
    return model, atoms, True
