"""LAPPS (Bore et al. 2019): a least-absolute loss with an Lp penalty."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import null_space

from ..kernels.components import signal_components
from ..kernels.compressed import CompressedProblem
from ..kernels.dictionary import JITTER, Dictionary, with_channels
from ..kernels.group_lasso import BlockFit, fixed_point
from ..kernels.least_squares import whitener_without
from ..kernels.refit import refit
from ..kernels.subsets import Subsets, backward_elimination
from ..kernels.thresholds import (
    lp_penalty,
    select_multiple,
)
from ..types import IntArray, Problem, Solution
from .lapps_admm import admm
from .lapps_objective import Objective, outlier_threshold
from .search import history_of, neighbours, relocate
from .start import first_penalty

#: The convex start has this share of the usual first penalty. With more, and few electrodes, the
#: one nearest a shallow source is taken for an outlier.
START_SHARE = 0.6


def solve(
    problem: Problem,
    *,
    alpha: float | str,
    eta: float | None,
    p: float,
    epsilon: float,
    solver: str,
    depth: float | None,
    max_iter: int,
    tol: float,
) -> Solution:
    """Solve a problem; :func:`mne_sparse.lapps` describes the options."""
    if solver == "admm" and p != 0.5:
        raise ValueError(f'solver="admm" needs p=0.5, got p={p}. Use solver="active_set".')
    compressed, base, start = _convex_stage(problem, p, epsilon, depth)
    if len(gross := base.outliers(start)):
        # The Lp penalty is concave, so sources would explain a large outlier cheaply. Over a window
        # outliers also take up temporal components, and so raise the threshold.
        blind = replace(problem, whitener=whitener_without(problem.whitener, gross))
        compressed, base, start = _convex_stage(blind, p, epsilon, depth)
    minimise = by_admm if solver == "admm" else partial(search, compressed.dictionary)
    multiple, (fit, history) = select_multiple(
        alpha if eta is None else eta * base.knee / base.penalty,
        compressed.dictionary,
        compressed.data,
        lambda factor: minimise(replace(base, penalty=factor * base.penalty), start, max_iter, tol),
        lambda found: (int(base.is_source(found[0]).sum()), 2 * base.loss(found[0])),
    )
    support = fit.support[base.is_source(fit)]
    return refit(
        replace(compressed, problem=problem),
        support,
        fit.converged,
        outliers=_confirm(problem, support, np.union1d(gross, base.outliers(fit))),
        alpha=multiple,
        eta=multiple * base.penalty / base.knee,
        **history_of(history),
    )


def _convex_stage(
    problem: Problem, p: float, epsilon: float, depth: float | None
) -> tuple[CompressedProblem, Objective, BlockFit]:
    """Set up the objective with the automatic penalty, and solve its convex relaxation."""
    sources = Dictionary.from_problem(problem, depth)
    joined = problem.memo(f"lapps {depth}", lambda: with_channels(sources, problem.whitener))
    compressed = CompressedProblem.prepare(problem, depth, pilot=joined)
    knee = epsilon * float(np.sqrt(compressed.data.shape[1]))
    penalty = lp_penalty(compressed.price, p, knee, compressed.data.shape[1])
    objective = Objective(joined.atoms, compressed.data, sources.n_locations, knee, penalty, p)
    return (
        compressed,
        objective,
        objective.convex_fit(START_SHARE * first_penalty(compressed.data, compressed.price)),
    )


def _confirm(problem: Problem, support: IntArray, suspects: IntArray) -> IntArray:
    """Keep the suspect channels that stand out from the noise once the sources are known."""
    if not len(suspects):
        return suspects
    sources = problem.gain[:, problem.columns(support)]
    outside = null_space(sources.T, rcond=1e-4).T if len(support) else np.eye(len(sources))
    fields, data = outside @ problem.whitener[:, suspects], outside @ signal_components(problem)
    if len(data) <= len(suspects):
        return suspects
    fields /= np.linalg.norm(fields, axis=0)
    residual = data - fields @ np.linalg.lstsq(fields, data)[0]
    noise = max(np.sum(residual**2) / (data.size - len(suspects) * data.shape[1]), 1)
    limit = noise * outlier_threshold(data.shape[1], len(problem.sensor_data))
    gram, confirmed = fields.T @ fields + JITTER * np.eye(len(suspects)), list(suspects)
    for index, loss in backward_elimination(gram, fields.T @ data, len(suspects)):
        if loss > limit:
            break
        confirmed.remove(suspects[index])
    return np.array(confirmed, int)


def by_admm(
    objective: Objective, start: BlockFit, max_iter: int, tol: float
) -> tuple[BlockFit, list[float]]:
    """Run ADMM; return its answer, and the objective before and after."""
    fit = admm(objective, start, max_iter, tol)
    return fit, [objective.value(start), objective.value(fit)]


def search(
    dictionary: Dictionary, objective: Objective, fit: BlockFit, max_iter: int, tol: float
) -> tuple[BlockFit, list[float]]:
    """Reweight to a local minimum, then restart from supports that weighted least squares likes."""

    def starts(best: BlockFit) -> Iterator[BlockFit]:
        is_source = objective.is_source(best)
        offsets = BlockFit(best.support[~is_source], best.coefs[~is_source])
        fields = objective.atoms[:, 0, offsets.support] * np.sqrt(offsets.norms / objective.knee)
        whitener = np.linalg.inv(np.linalg.cholesky(np.eye(len(fields)) + fields @ fields.T))
        subsets = Subsets(dictionary.transformed(whitener), whitener @ objective.data)
        for start in neighbours(subsets, best.support[is_source]):
            blocks = np.concatenate([start.support, offsets.support])
            yield BlockFit(blocks, np.concatenate([start.coefs, offsets.coefs]))

    run = partial(fixed_point, objective.step, max_iter=max_iter, tol=tol)
    return relocate(run(fit), starts, run, objective.value)
