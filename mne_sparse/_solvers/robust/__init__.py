"""The default method."""

import numpy as np

from ..completion import whitener_without
from ..types import Problem, Solution, Source
from .model import Dipole, Fault, Head
from .noise import Noise
from .scan import Scan
from .search import search

TEMP = 1.0
NORMALS = True
FINAL = 1


def solve(
    problem: Problem,
    *,
    alpha="auto",
    head_error="auto",
    use_normals="auto",
    extent=True,
    max_iter=100,
    rng=0,
) -> Solution:
    noise = Noise(problem)
    head = Head(problem, noise.whitener, NORMALS and not problem.is_template)
    model, atoms, converged = search(head, noise, 1.0 if alpha == "auto" else alpha)
    faults = [a for a in atoms if isinstance(a, Fault)]
    dipoles = sorted((a for a in atoms if isinstance(a, Dipole)), key=lambda a: -a.surplus)
    sources, final = [], []
    for i, dipole in enumerate(dipoles):
        context = model.context(faults + dipoles[:i] + dipoles[i + 1 :], dipole)
        pool = dipole.pool
        scan = Scan(model.blocks(pool), context)
        p = np.exp((scan.evidence - scan.evidence.max()) / TEMP)
        p /= p.sum()
        pos = problem.positions[pool.locations]
        dist = np.linalg.norm(pos[:, None] - pos, axis=2)
        cost = dist @ p
        cost[np.isin(pool.locations, [d.location for d in final])] = np.inf
        cost[p < 1e-3 * p.max()] += 1
        index = int(cost.argmin())
        final.append(model.dipole(pool, scan, index))
        order = np.argsort(dist[index])
        radius = dist[index][order][np.searchsorted(np.cumsum(p[order]), 0.95)]
        prob = np.zeros(len(problem.positions))
        prob[pool.locations] = p
        sources.append(
            Source(final[-1].location, np.array([final[-1].location]), radius, np.nan, prob)
        )
    final.sort(key=lambda d: d.location)
    outliers = np.array(sorted(f.channel for f in faults), int)
    whitener = whitener_without(model.channels, outliers)
    active = np.array([d.location for d in final], int)
    d = problem.n_orient
    directions = np.reshape([x.direction for x in final], (-1, d))
    if problem.orient_scale is not None:
        directions = directions * problem.orient_scale[active]
    patterns = whitener @ np.einsum(
        "cnd,nd->cn",
        problem.sensor_gain[:, problem.columns(active)].reshape(whitener.shape[1], -1, d),
        directions,
    )
    inverse = np.linalg.pinv(patterns) @ whitener if len(active) else patterns.T @ whitener
    operator = directions[:, :, None] * inverse[:, None]
    return Solution(
        active,
        operator @ problem.sensor_data,
        converged,
        tuple(sources),
        outliers,
        operator.reshape(-1, whitener.shape[1]),
        True,
    )
