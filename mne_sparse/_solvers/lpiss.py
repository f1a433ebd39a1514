"""LPISS (Xu et al. 2007): FOCUSS's reweighting around an Lp-penalised fit."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from .kernels.compressed import noise_floor, signal_components
from .kernels.dictionary import block_norms, multiple_of, weighted_gram
from .kernels.smoothness import printed_loreta
from .kernels.solution import Outcome, Progress, stands_out, to_solution
from .types import FloatArray, Problem, Solution

#: The penalty lets a source survive that has this share of the strongest column's field.
WEAKEST_SHARE = 0.5
#: BFGS iterations for one sub-problem. It usually needs a few dozen.
MAX_INNER = 500
#: Keeps the sub-problem solvable when the residual vanishes, relative to the system's trace.
JITTER = 1e-14

RESCALED = (
    "From LORETA as the paper prints it, LPISS deleted every source. It was run again with that "
    "start scaled until its largest field had the norm of the data."
)


def solve_published(
    problem: Problem,
    *,
    alpha: float | str,
    penalty: float | None,
    p: float,
    depth: float | None,
    max_iter: int,
    tol: float,
    inner_tol: float,
    progress: Progress = iter,
) -> Solution:
    r"""Iterate :math:`\min_q \|Y - GWq\| + \lambda \sum_j |q_j|^p`, X = Wq, from LORETA.

    Y is (rank, n_columns), and X is (n_locations, n_orient, n_columns).
    :func:`mne_sparse.lpiss` describes the options.
    """
    gain, data = np.asarray(problem.gain, float), signal_components(problem)
    sigma = float(np.sqrt(noise_floor(data)))
    if penalty is None:
        penalty = sigma * float(np.sqrt(2 * np.log(max(gain.shape[1], 2))))  # The paper's rule.
        if stands_out(problem, data):
            penalty = min(penalty, largest_penalty(gain, data))
        penalty *= multiple_of(alpha)
    weights = np.linalg.norm(printed_loreta(problem, data, depth), axis=2).ravel()  # Step (a).
    outcome = iterate(gain, data, weights, penalty, p, max_iter, tol, inner_tol, progress)
    factor = 1.0 if outcome.coefs.any() else start_factor(gain, data, weights)
    if factor > 1:
        weights = factor * weights
        outcome = iterate(gain, data, weights, penalty, p, max_iter, tol, inner_tol, progress)
    moments = outcome.coefs.reshape(-1, problem.n_orient, data.shape[1])
    solution = to_solution(problem, data, moments, outcome, penalty=penalty, start_factor=factor)
    return replace(solution, notes=solution.notes + (RESCALED,) * (factor > 1))


def largest_penalty(gain: FloatArray, data: FloatArray) -> float:
    r"""Return the most that the penalty may be, for the shapes of :func:`iterate`.

    The misfit is not squared, so a field of size z survives only if
    :math:`z^2 \ge 4 \lambda \|R\|`, for a residual R. Under the paper's rule, the residual of a
    real response deletes every source.
    """
    norms = np.maximum(block_norms(gain.T[:, None]), np.finfo(float).tiny)
    strongest = np.max(np.linalg.norm(gain.T @ data, axis=1) / norms)
    return float((WEAKEST_SHARE * strongest) ** 2 / (4 * np.linalg.norm(data)))


def start_factor(gain: FloatArray, data: FloatArray, weights: FloatArray) -> float:
    r"""Return :math:`\|Y\| / \max_j \|w_j g_j\|`, at least 1, for the shapes of :func:`iterate`.

    LORETA can spread a source over so many columns that none pays the penalty. The paper has no
    such case: it chooses the penalty by hand, in the units of its own start.
    """
    largest = np.max(weights * block_norms(gain.T[:, None]))
    return max(float(np.linalg.norm(data) / (largest or 1.0)), 1.0)


def iterate(
    gain: FloatArray,
    data: FloatArray,
    weights: FloatArray,
    penalty: float,
    p: float,
    max_iter: int,
    tol: float,
    inner_tol: float,
    progress: Progress = iter,
) -> Outcome:
    r"""Repeat steps (b) to (e): :math:`W = \mathrm{diag}(|X|)`, q by :func:`lp_fit`, X = Wq.

    ``gain`` is (rank, N), ``data`` (rank, n_columns), and the first ``weights`` are (N,).
    """
    norms, history = block_norms(gain.T[:, None]), []
    x = np.zeros((gain.shape[1], data.shape[1]))
    for _ in progress(range(max_iter)):
        # A column that is shorter than the penalty has q = 0, which BFGS would only approach.
        alive = np.flatnonzero(weights * norms > penalty)
        weighted = gain.take(alive, axis=1)
        weighted *= weights[alive]
        q = lp_fit(weighted, data, penalty, p, inner_tol)
        sizes = np.linalg.norm(q, axis=1)
        history.append(float(np.linalg.norm(data - weighted @ q) + penalty * np.sum(sizes**p)))
        previous, x = x, np.zeros_like(x)
        x[alive] = weights[alive, None] * q
        weights = np.linalg.norm(x, axis=1)
        settled = np.linalg.norm(x - previous) <= tol * np.linalg.norm(x)
        if settled and (weights * norms > penalty)[alive].all():
            return Outcome(x[:, None], history, True)
    return Outcome(x[:, None], history, False)


def lp_fit(gain: FloatArray, data: FloatArray, penalty: float, p: float, tol: float) -> FloatArray:
    r"""Minimise :math:`\|Y - Bq\| + \lambda \sum_j \|q_j\|^p`, equation (10), by BFGS.

    Neither term is smooth, and BFGS stalls on them. Each is the least of a family of parabolas, of
    widths :math:`t^2` and :math:`\gamma_j = |v_j|^{2 (2 - p) / p}`. For given widths q is a
    weighted minimum norm, and what remains is smooth:

    .. math:: \frac{\lambda}{2} \left[\operatorname{tr} Y^T (B \Gamma B^T / p + \lambda t^2 I)^{-1}
              Y + (2 - p) \|v\|^2 + t^2 / \lambda\right].

    BFGS, with limited memory, minimises that over v and t, starting from :math:`|q_j| = 1`; or
    for p < 1, which has local minima, from the answer for p = 1.

    ``gain`` is B, (rank, N); ``data`` is Y, (rank, n_columns); q is (N, n_columns).
    """
    if not gain.size:
        return np.zeros((0, data.shape[1]))
    power = 2 * (2 - p) / p

    @lru_cache(1)  # BFGS ends at the point that it tried last.
    def solved(point: bytes) -> tuple[FloatArray, FloatArray, FloatArray]:
        z = np.frombuffer(point)
        variances = np.abs(z[:-1]) ** power / p
        system = weighted_gram(gain, variances, penalty * z[-1] ** 2, tol)
        system.flat[:: len(system) + 1] += JITTER * np.trace(system)
        dual = cho_solve(cho_factor(system, check_finite=False), data, check_finite=False)
        return variances, dual, gain.T @ dual

    def cost(z: FloatArray) -> tuple[float, FloatArray]:
        (_, dual, products), v, t = solved(z.tobytes()), z[:-1], z[-1]
        value = (np.vdot(data, dual) + (2 - p) * v @ v + t**2 / penalty) / 2
        pull = np.abs(v) ** (power - 2) * np.einsum("nk,nk->n", products, products) / p**2
        slope = t * (1 / penalty - penalty * np.sum(dual**2))
        return float(value), np.append((2 - p) * v * (1 - pull), slope)

    sizes = np.ones(gain.shape[1])
    if p < 1:
        sizes = np.linalg.norm(lp_fit(gain, data, penalty, 1.0, tol), axis=1)
    start = np.append(sizes ** (p / 2), data.size**0.25)
    options = {"maxiter": MAX_INNER, "ftol": tol, "gtol": 0}
    variances, _, products = solved(
        minimize(cost, start, jac=True, method="L-BFGS-B", options=options).x.tobytes()
    )
    return variances[:, None] * products
