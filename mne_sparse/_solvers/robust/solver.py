"""The steps of the default method, from a problem to a solution."""

from dataclasses import dataclass

import numpy as np

from ..kernels.least_squares import whitener_without
from ..types import FloatArray, IntArray, Problem, Solution, Source
from . import uncertainty
from .head import Head
from .model import Atom, Dipole, Model, channels, dipoles, surplus
from .noise import Noise
from .patches import Patch, grow_patches
from .search import Search
from .stand_in import STAND_IN_ERROR, stand_in

# Metres per axis by which the template displaces a real head's sources (benchmarks/template.py).
TEMPLATE_ERROR = 0.012
# A patch's centre is known to no better than this share of its radius, per axis.
_CENTRE_ERROR = 0.15
_WIDE_POOL = 1500


@dataclass(frozen=True)
class _Found:
    source: Source
    moments: FloatArray  # (n_members, n_orient), up to a factor
    surplus: float


def solve(
    problem: Problem,
    *,
    alpha: float | str = "auto",
    head_error: float | str = "auto",
    use_normals: bool | str = "auto",
    extent: bool = True,
    max_iter: int = 100,
) -> Solution:
    """Find the sources, their sizes and their errors."""
    if isinstance(head_error, str):
        head_error = TEMPLATE_ERROR if problem.is_template else 0.0
    if isinstance(use_normals, str):
        use_normals = not head_error
    noise = Noise(problem)
    head = Head(problem, noise.whitener, use_normals)
    strength = 1.0 if isinstance(alpha, str) else alpha
    search = Search(head, noise, strength, max_iter).run()
    model, atoms, notes, warnings = search.model, search.atoms, [], []
    error = head_error
    if search.is_full:
        notes.append(
            "The model is as large as these channels allow, so more sources may be active. A "
            "shorter window usually holds fewer."
        )
    if not dipoles(atoms) and (only := stand_in(head, noise, atoms, strength)) is not None:
        model, atoms, extent = only[0], [*atoms, only[1]], False
        error = float(np.hypot(head_error, STAND_IN_ERROR))
        warnings.append(
            "The response is well above the noise, but a few dipoles do not describe it. The one "
            "reported is the best single stand-in for activity that is probably widespread. A "
            "shorter window may separate its parts."
        )
    sizes: dict[Dipole, Patch | None] = {}
    if extent and use_normals and dipoles(atoms) and (cortex := problem.cortex()) is not None:
        atoms, sizes = grow_patches(model, atoms, cortex)
    found = _describe(model, atoms, sizes, error)
    outliers = np.array(sorted(channels(atoms)), int)
    active, operator = _operator(problem, whitener_without(model.whitener, outliers), found)
    return Solution(
        active,
        operator @ problem.sensor_data,
        search.converged,
        tuple(f.source for f in found),
        outliers,
        operator.reshape(-1, operator.shape[2]),
        has_probability=True,
        settings={
            "head_error": head_error,
            "use_normals": use_normals,
            "noise_ratio": search.model.scaled.misfit,
            "log_odds": [f.surplus for f in found],
        },
        notes=tuple(notes),
        warnings=tuple(warnings),
    )


def _describe(
    model: Model, atoms: list[Atom], sizes: dict[Dipole, Patch | None], head_error: float
) -> list[_Found]:
    """Settle each source on the median of its posterior, best supported first."""
    problem, found, atoms = model.head.problem, list[_Found](), list(atoms)
    for atom in model.ranked(atoms):
        if (patch := sizes.get(atom)) is not None:
            location, members, moments, size = (
                atom.location,
                patch.members,
                patch.moments,
                patch.radius,
            )
            candidates, evidence = patch.centres, patch.evidence
            off_centre = _CENTRE_ERROR * size
        else:
            others = [other for other in atoms if other is not atom]
            point, evidence = _median_point(model, atom, others)
            atoms[atoms.index(atom)] = point
            location, members, moments = (
                point.location,
                np.array([point.location]),
                point.direction[None],
            )
            if problem.orient_scale is not None:
                moments = moments * problem.orient_scale[members]
            candidates, size = point.pool.locations, 0.0 if atom in sizes else np.nan
            off_centre = 0.0
        weight = uncertainty.posterior(evidence, surplus(atom))
        probability, radius = uncertainty.spread(
            problem.positions, candidates, weight, location, np.hypot(head_error, off_centre)
        )
        found.append(
            _Found(Source(location, members, radius, size, probability), moments, surplus(atom))
        )
    return found


def _median_point(model: Model, atom: Dipole, others: list[Atom]) -> tuple[Dipole, FloatArray]:
    """Return the dipole at the median of a source's posterior, and each candidate's evidence."""
    context, pool = model.context(others, atom), atom.pool
    scan = model.scan(pool, context)
    weight = uncertainty.posterior(scan.evidence, surplus(atom))
    if np.median(weight) > 1e-3 * weight.max():  # The posterior spills out of the shortlist.
        pool = model.shortlist(context, _WIDE_POOL)
        scan = model.scan(pool, context)
    weight = uncertainty.posterior(scan.evidence)
    free = ~np.isin(pool.locations, [other.location for other in dipoles(others)])
    index = uncertainty.median_candidate(
        model.head.problem.positions[pool.locations], (weight + 1e-300) * free
    )
    return model.dipole(pool, scan, others, index), scan.evidence


def _operator(
    problem: Problem, whitener: FloatArray, found: list[_Found]
) -> tuple[IntArray, FloatArray]:
    """Return the active locations, and the least-squares map (n_active, n_orient, n_channels)."""
    active = np.unique(np.concatenate([np.zeros(0, int), *(f.source.members for f in found)]))
    shapes = np.zeros((len(active), problem.n_orient, len(found)))
    for i, f in enumerate(found):
        shapes[np.searchsorted(active, f.source.members), :, i] = f.moments
    if not found:
        return active, np.zeros((0, problem.n_orient, whitener.shape[1]))
    fields = whitener @ (
        problem.sensor_gain[:, problem.columns(active)] @ shapes.reshape(-1, len(found))
    )
    norms = np.linalg.norm(fields, axis=0)
    return active, (shapes / norms) @ (np.linalg.pinv(fields / norms, rcond=1e-3) @ whitener)
