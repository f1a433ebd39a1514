"""Each published solver against a plain loop over its paper's equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from mne_sparse._solvers import lpiss, smoothed_l0, three_sco, zone_sbl
from mne_sparse._solvers.lapps import Admm


@pytest.fixture
def system():
    """A gain of 10 x 16 with unit columns, and two sources in unit noise."""
    rng = np.random.default_rng(0)
    gain = rng.standard_normal((10, 16))
    gain /= np.linalg.norm(gain, axis=0)
    return gain, gain[:, [2, 9]] @ [40.0, -25.0] + rng.standard_normal(10)


def equation_10(gain, y, penalty):
    """Minimise |y - Bq| + penalty |q|_1 by a general optimiser, with q = u - v."""
    both = np.hstack([gain, -gain])

    def cost(z):
        residual = y - both @ z
        norm = np.linalg.norm(residual)
        return norm + penalty * z.sum(), penalty - both.T @ residual / norm

    size = both.shape[1]
    options = dict(ftol=1e-14, maxiter=2000)
    z = minimize(
        cost, np.zeros(size), jac=True, method="SLSQP", bounds=[(0, None)] * size, options=options
    ).x
    return z[: size // 2] - z[size // 2 :]


def test_lpiss_follows_steps_b_to_d(system):
    gain, y = system
    x = start = np.linspace(8, 14, 16)
    for n_iter in (1, 2, 3):
        weighted = gain @ np.diag(x)
        q = equation_10(weighted, y, 5.0)
        x = x * q
        found = lpiss.iterate(gain, y[:, None], start, 5.0, 1.0, n_iter, 0, 1e-14)
        assert_allclose(found.coefs.ravel(), x, atol=1e-3)
        cost = np.linalg.norm(y - weighted @ q) + 5 * np.abs(q).sum()
        assert found.objective[-1] == pytest.approx(cost, rel=1e-4)
    assert_array_equal(np.flatnonzero(np.abs(x) > 0.01), [2, 9])


@pytest.mark.parametrize("p", [0.5, 0.8])
def test_lpiss_sub_problem_is_stationary_for_any_p(system, p):
    gain, y = 30 * system[0], system[1]
    q = lpiss.lp_fit(gain, y[:, None], 8.0, p, 1e-15).ravel()
    on, residual = np.abs(q) > 1e-3, y - gain @ q
    assert_array_equal(np.flatnonzero(on), [2, 9])
    pull = gain[:, on].T @ residual / np.linalg.norm(residual)
    assert_allclose(pull, 8 * p * np.sign(q[on]) * np.abs(q[on]) ** (p - 1), rtol=1e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_smoothed_l0_takes_levenberg_marquardt_steps_on_equation_9(system, order):
    gain, y = system

    def count(x, x0):
        return 1 - 1 / (1 + (x / x0) ** (2 * order))

    def cost(x, x0):
        return np.linalg.norm(y - gain @ x) + 0.3 * count(x, x0).sum()

    x = start = gain.T @ y / 3
    damping, history = smoothed_l0.DAMPING, []
    for _ in range(4):
        x0, residual = 0.1 * np.abs(x).max(), y - gain @ x
        misfit = max(np.linalg.norm(residual), 0.3)
        slope = 0.3 * (count(x + 1e-6, x0) - count(x - 1e-6, x0)) / 2e-6
        hessian = gain.T @ gain / misfit + np.diag(slope / x)
        while True:
            damped = hessian + damping * np.diag(np.abs(x).max() / np.abs(x))
            trial = x - np.linalg.solve(damped, slope - gain.T @ residual / misfit)
            if cost(trial, x0) < cost(x, x0):
                break
            damping *= smoothed_l0.RAISE
        x, damping = trial, damping * smoothed_l0.LOWER
        history.append(cost(x, x0))
    objective = smoothed_l0.Objective(gain, y[:, None], 0.3, order)
    found = objective.minimise(start[:, None, None], 0.1, 4, 0)
    assert_allclose(found.coefs.ravel(), x, atol=1e-5)
    assert_allclose(found.objective, history, rtol=1e-6)
    assert not found.converged


@pytest.mark.parametrize("activation", [0.8, 0.3])  # Fewer columns than channels, and more.
def test_three_sco_follows_steps_1_to_7(system, activation):
    gain, y = system

    def fit(code):
        on, x = np.abs(code) >= activation, np.zeros(16)
        x[on] = np.linalg.pinv(gain[:, on]) @ y
        x[np.abs(x) <= 0.1 * np.abs(x).max()] = 0
        return np.linalg.norm(y - gain @ x) + 0.5 * np.count_nonzero(x), x

    rng, history = np.random.default_rng(3), []
    codes, velocities = rng.random((6, 16)), rng.random((6, 16))
    best, costs = codes.copy(), np.full(6, np.inf)
    inertias = 0.9 - 0.4 * np.arange(1, 9) / 8
    for w in inertias:
        for i in range(6):
            if fit(codes[i])[0] < costs[i]:
                best[i], costs[i] = codes[i], fit(codes[i])[0]
        history.append(costs.min())
        overall, r1, r2 = best[costs.argmin()], rng.random(6), rng.random(6)
        for i, n in np.ndindex(6, 16):
            v = w * velocities[i, n] + 2 * r1[i] * (best[i, n] - codes[i, n])
            velocities[i, n] = np.clip(v + 1.5 * r2[i] * (overall[n] - codes[i, n]), -1, 1)
            codes[i, n] = np.clip(codes[i, n] + velocities[i, n], -1, 1)

    def swarm():
        fitness = three_sco.Fitness(gain.T[:, None], y[:, None], 0.0, 0.5, 0.1)
        return three_sco.Swarm(fitness, 6, activation, (2.0, 1.5), np.random.default_rng(3))

    found = swarm().fly(inertias, 99, 1e-6)
    assert_allclose(found.objective, history, rtol=1e-6)
    assert_allclose(found.coefs.ravel(), fit(overall)[1], atol=1e-4)
    assert history[-1] < history[0] and not found.converged
    stopped = swarm().fly(inertias, 3, 1e9)
    assert stopped.converged and len(stopped.objective) == 4


def test_three_sco_damps_its_inverse_as_wieners_filter(system):
    gain, y = system
    fitness = three_sco.Fitness(gain.T[:, None], y[:, None], 1.0, 0.0, 0.0)
    variance = y @ y / 16
    expected = variance * gain.T @ np.linalg.solve(variance * gain @ gain.T + np.eye(10), y)
    assert_allclose(fitness.estimate(np.arange(16))[2].ravel(), expected)


def test_lapps_follows_equations_17_20_and_27(system):
    gain, y = system
    eta, eps, lam, r1, r2 = 2.0, 0.5, 1.3, 0.9 / np.linalg.norm(gain, 2) ** 2, 0.4
    x = start = gain.T @ y / 3
    b = gain @ x - y
    u = -b / np.sqrt(b**2 + eps**2) / eta
    grid = np.linspace(0, 30, 300_001)
    for _ in range(5):
        s = x - r1 * gain.T @ (gain @ x - (y + b + u / lam))
        sizes = [grid[(np.sqrt(grid) + lam / 2 / r1 * (grid - v) ** 2).argmin()] for v in abs(s)]
        x = np.sign(s) * sizes
        t2 = b / np.sqrt(b**2 + eps**2)
        b = r2 / (lam * eta * r2 + 1) * (b / r2 - t2 + lam * eta * (gain @ x - y - u / lam))
        u = u - lam * (gain @ x - y - b)
    admm = Admm(gain, y[:, None], np.eye(10), eta, eps, lam, (0.9, 0.8))
    found = admm.run(start[:, None, None], 5, 0)
    assert_allclose(found.coefs.ravel(), x, atol=1e-3)
    cost = np.sqrt((gain @ x - y) ** 2 + eps**2).sum() / eta + np.sqrt(np.abs(x)).sum()
    assert found.objective[-1] == pytest.approx(cost, rel=1e-4)


def test_lapps_ends_at_a_minimum_of_equation_21_with_a_free_reference(system):
    seen = np.eye(10) - 0.1
    gain, y = seen @ system[0][:, [2, 9]], seen @ (system[1] + 100 * np.eye(10)[4])
    admm = Admm(gain, y[:, None], seen, 2.0, 0.5, 1.0, (0.99, 1.0))
    found = admm.run(np.array([30.0, -30.0])[:, None, None], 20_000, 1e-7)

    def cost(z):
        return np.hypot(gain @ z[:2] + z[2] - y, 0.5).sum() / 2 + np.sqrt(np.abs(z[:2])).sum()

    best = minimize(cost, [30, -30, 0], method="Nelder-Mead", options=dict(xatol=1e-6))
    assert found.converged and found.objective[-1] == pytest.approx(best.fun)
    assert_allclose(found.coefs.ravel(), best.x[:2], atol=1e-3)


def test_zone_sbl_follows_the_em_updates(system):
    gain, y = system
    gamma, history = np.full(16, y @ y / 16), []
    for _ in range(6):
        covariance = 2 * np.eye(10) + gain @ np.diag(gamma) @ gain.T
        history.append(-2 * multivariate_normal(cov=covariance).logpdf(y) - 10 * np.log(2 * np.pi))
        sigma = np.linalg.inv(gain.T @ gain / 2 + np.diag(1 / gamma))
        mu = sigma @ gain.T @ y / 2
        gamma = mu**2 + sigma.diagonal()
    found, inverse = zone_sbl.learn_columns(gain, y[:, None], 2.0, 6, 0)
    assert_allclose(found.coefs.ravel(), mu)
    assert_allclose(inverse @ y, mu)
    assert_allclose(found.objective, history)
    assert (np.diff(history) < 0).all()
