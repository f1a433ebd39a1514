"""The mathematics of the published methods, on arrays."""

import sys
from dataclasses import replace
from inspect import signature
from itertools import combinations, pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from mne_sparse._methods.run import PROBLEM_OPTIONS, RUN_OPTIONS
from mne_sparse._methods.table import METHODS
from mne_sparse._solvers import lpiss, three_sco
from mne_sparse._solvers.baselines import focuss_step
from mne_sparse._solvers.kernels import smoothness
from mne_sparse._solvers.kernels.compressed import CompressedProblem, Subsets, signal_components
from mne_sparse._solvers.kernels.dictionary import (
    Dictionary,
    block_norms,
    butterworth,
    correlate,
    half_threshold,
    lp_penalty,
    weighted_gram,
)
from mne_sparse._solvers.kernels.group_lasso import group_lasso
from mne_sparse._solvers.kernels.smoothness import factorise
from mne_sparse._solvers.kernels.solution import graded_cost, refine, relocate
from mne_sparse._solvers.types import Problem

NOT_FOR_SOLVERS = {*PROBLEM_OPTIONS, *RUN_OPTIONS, "subjects_dir"}
SOLVERS = ["lpiss", "smoothed_l0", "lapps", "three_sco", "focuss", "loreta", "lasso"]


def solve(name, problem, **options):
    """Call a method's solver with the defaults of its public function."""
    method = METHODS[name]
    own = method.resolve(method.defaults | options)
    if "variant" in own:
        return method.solve(problem, **{k: own[k] for k in own.keys() - NOT_FOR_SOLVERS})
    taken = signature(method.solve).parameters
    return method.solve(problem, **{k: v for k, v in own.items() if k in taken})


def make_problem(seed=0, n_orient=1, n_times=1, shape=(24, 40), size=40.0, sources=(3, 17)):
    """A random problem with correlated columns and unit noise."""
    rng = np.random.default_rng(seed)
    n_channels, n_locations = shape
    gain = rng.standard_normal((n_channels, n_locations, n_orient))
    gain = (gain + 0.7 * np.roll(gain, 1, axis=1)) / np.sqrt(n_channels)
    moments = size * rng.uniform(0.5, 1, (len(sources), n_orient, 1))
    moments = moments * rng.choice([-1, 1], (len(sources), 1, n_times))
    data = np.tensordot(gain[:, list(sources)], moments, 2)
    return Problem(
        sensor_gain=gain.reshape(n_channels, -1),
        sensor_data=data + rng.standard_normal(data.shape),
        projector=np.eye(n_channels),
        noise_std=np.ones(n_channels),
        whitener=np.eye(n_channels),
        is_eeg=np.ones(n_channels, bool),
        n_orient=n_orient,
        positions=rng.uniform(-0.05, 0.05, (n_locations, 3)),
    )


def compress(problem):
    return CompressedProblem.prepare(problem, Dictionary.from_problem(problem))


def test_blocks_are_orthonormal_and_map_back_to_the_gain():
    problem = make_problem(n_orient=3)
    dictionary = Dictionary.from_problem(problem)
    block = dictionary.atoms[:, :, 5]
    assert_allclose(block.T @ block, np.eye(3), atol=0.01)
    assert_allclose(problem.gain[:, 15:18] @ dictionary.to_moments[5], block, atol=1e-12)


def test_loose_orientation_tends_to_the_normal():
    problem = make_problem(n_orient=3)
    problem = replace(problem, orient_scale=np.tile([1e-4, 1e-4, 1], (40, 1)))
    solution = solve("lasso", problem)
    assert np.abs(solution.moments[:, :2]).max() < 1e-3 * np.abs(solution.moments[:, 2]).max()


def test_depth_weighting_lets_a_weak_location_compete():
    problem = make_problem(sources=(3,), size=25.0)
    problem.sensor_gain[:, 3] /= 20
    assert 3 in solve("lasso", problem, depth=1.0).active
    assert 3 not in solve("lasso", problem, depth=None).active


@pytest.mark.parametrize("n_orient, n_times, size", [(1, 1, 40), (3, 4, 40), (1, 1, 1e5)])
def test_group_lasso_meets_the_optimality_conditions(n_orient, n_times, size):
    problem = make_problem(1, n_orient, n_times, size=size)
    atoms, penalty = Dictionary.from_problem(problem).atoms, np.linspace(1, 3, 40)
    fit = group_lasso(atoms, problem.data, penalty)
    fitted = np.einsum("ran,nat->rt", atoms[:, :, fit.support], fit.coefs)
    products = correlate(atoms, problem.data - fitted).T
    assert fit.converged and len(fit.support) > 1
    assert (block_norms(products) <= 1.001 * penalty).all()
    expected = (penalty[fit.support] / fit.norms)[:, None, None] * fit.coefs
    assert_allclose(products[fit.support], expected, atol=2e-3)


def test_group_lasso_is_zero_from_the_largest_correlation_on():
    problem = make_problem()
    atoms = Dictionary.from_problem(problem).atoms
    largest = np.abs(correlate(atoms, problem.data)).max()
    assert len(group_lasso(atoms, problem.data, 1.001 * largest).support) == 0
    assert len(group_lasso(atoms, problem.data, 0.999 * largest).support) == 1


@pytest.mark.parametrize("n_orient", [1, 3])
def test_scan_and_elimination_equal_refitting(n_orient):
    problem = make_problem(2, n_orient, 2)
    subsets, support = Subsets(Dictionary.from_problem(problem), problem.data), (3, 9, 17)
    others = [j for j in range(40) if j not in support]
    refitted = [subsets.misfit(support) - subsets.misfit((*support, j)) for j in others]
    assert_allclose(subsets.gains(support)[others], refitted, atol=1e-6)
    loss = subsets.misfit((3, 17)) - subsets.misfit(support)
    assert subsets.eliminate(support, 0.999 * loss) == support
    assert subsets.eliminate(support, 1.001 * loss) == (3, 17)


def test_components_keep_the_signal_and_unit_noise():
    problem = make_problem(n_times=60, shape=(60, 80), size=3.0)
    components = signal_components(problem)
    outside = np.linalg.svd(problem.gain[:, [3, 17]])[0][:, 2:]
    assert components.shape[1] == 2
    assert np.mean((outside.T @ components) ** 2) == pytest.approx(1, abs=0.35)


def test_noise_level_follows_a_covariance_that_is_too_small():
    problem = make_problem(shape=(100, 60))
    assert compress(problem).noise < 1.4
    wrong = replace(problem, whitener=10 * problem.whitener)
    assert compress(wrong).noise == pytest.approx(100, rel=0.4)
    assert_array_equal(solve("lpiss", wrong).active, solve("lpiss", problem).active)


@pytest.mark.parametrize("seed", range(3))
def test_sources_that_are_too_many_to_fit_are_not_taken_for_noise(seed):
    problem = make_problem(seed, shape=(40, 200), size=8.0, sources=range(0, 200, 7))
    assert np.mean(problem.data**2) > 10
    assert compress(problem).noise < 1 + 0.09 * np.mean(problem.data**2)
    for name in SOLVERS:
        solution = solve(name, problem)
        fitted = problem.gain[:, problem.columns(solution.active)] @ solution.moments[:, 0]
        assert np.sum((problem.data - fitted) ** 2) < 0.8 * np.sum(problem.data**2), name


@pytest.mark.parametrize("seed", range(3))
def test_the_refit_keeps_a_response_that_lies_in_the_loudest_noise(seed):
    """Only the quiet channels have wrong fields, and whitening would let them set the moment."""
    problem = make_problem(seed, shape=(24, 1), sources=(0,))
    std = np.where(np.arange(24) < 12, 1.0, 0.01)
    field = np.where(np.arange(24) < 12, 1.0, 0.2)
    wrong = field * np.where(np.arange(24) < 12, 1.0, np.tile([-1, 1, 1], 8))
    noise = std * np.random.default_rng(seed).standard_normal(24)
    problem = replace(
        problem,
        sensor_gain=wrong[:, None],
        sensor_data=(20 * field + noise)[:, None],
        whitener=np.diag(1 / std),
        noise_std=std,
        unit=np.ones(24),
    )
    assert np.linalg.lstsq(problem.gain, problem.data)[0].item() < 8
    assert refine(problem, [], alpha=1, depth=1).moments.item() == pytest.approx(20, rel=0.1)


def test_the_search_starts_from_the_papers_answer_and_only_descends():
    problem = make_problem(n_orient=3, size=200.0)
    task, first = compress(problem), solve("lpiss", problem, variant="published")
    costs = solve("lpiss", problem, tol=1e-4, inner_tol=1e-6).settings["search_cost"]
    start = [source.location for source in first.sources][: task.subsets.max_size]
    assert costs[0] == pytest.approx(graded_cost(task.subsets, tuple(sorted(start)), task.price))
    support, costs = relocate(task.subsets, (5, 9, 30), task.price)
    assert support == (3, 17) and all(b < a for a, b in pairwise(costs))


def test_a_strong_source_between_two_locations_is_not_split():
    gain, data = np.zeros((8, 2)), 200 * np.eye(8)[:, :1]
    gain[:2] = [[1, 1], [0.026, -0.026]]
    problem = replace(make_problem(shape=(8, 2), sources=(0,)), sensor_gain=gain, sensor_data=data)
    subsets = Subsets(Dictionary.from_problem(problem), data)
    assert subsets.cost((0, 1), 20.0) < subsets.cost((0,), 20.0)
    assert len(relocate(subsets, (0, 1), 20.0)[0]) == 1


def test_lapps_names_an_outlier_that_is_worth_less_than_a_source():
    problem = make_problem(n_orient=3, shape=(100, 4000), sources=(3,))
    data = 30 * problem.sensor_gain[:, [9]] + 4.9 * np.eye(100)[:, [7]]
    solution = solve("lapps", replace(problem, sensor_data=data))
    assert 4.9**2 < solution.settings["price"]
    assert list(solution.active) == [3] and list(solution.outliers) == [7]


def test_butterworth_counts_entries_above_the_cutoff():
    counts = butterworth(np.array([0, 0.5, 1, 1e200]), 2)
    assert_allclose(counts, [0, 1 / 17, 0.5, 1], atol=1e-12)


def test_smoothed_l0_ignores_sources_below_its_cutoff():
    problem = make_problem(sources=(3,), size=1000.0)
    problem.sensor_data[:, 0] += 70 * problem.sensor_gain[:, 20]
    options = dict(variant="published", penalty=20.0)
    assert_array_equal(solve("smoothed_l0", problem, **options).active, [3, 20])
    assert_array_equal(solve("smoothed_l0", problem, cutoff=0.3, **options).active, [3])


@pytest.mark.parametrize("weight", [0.3, 2.0])
def test_half_threshold_is_the_proximal_map(weight):
    sizes, grid = np.linspace(0.01, 5, 41), np.linspace(0, 5, 50001)
    best = grid[((grid - sizes[:, None]) ** 2 / 2 + weight * np.sqrt(grid)).argmin(1)]
    direction = np.array([[0.6], [-0.8]])
    shrunk = half_threshold(sizes[:, None, None] * direction, weight)
    assert_allclose(shrunk, best[:, None, None] * direction, atol=2e-4)


def test_lapps_penalty_puts_the_threshold_where_the_price_says():
    penalty = lp_penalty(price=25.0, p=0.5, knee=100.0, n_columns=1)
    shrunk = half_threshold(np.array([4.95, 5.05])[:, None, None], penalty)
    assert shrunk[0] == 0 and shrunk[1] > 0


@pytest.mark.parametrize("seed", range(6))
def test_three_sco_equals_exhaustive_search(seed):
    problem = make_problem(seed, shape=(12, 18), size=15.0, sources=(3, 4, 11))
    solution, task = solve("three_sco", problem), compress(problem)
    supports = [s for size in range(5) for s in combinations(range(18), size)]
    best = min(supports, key=lambda s: graded_cost(task.subsets, s, task.price))
    assert tuple(solution.active) == best


def test_three_sco_noise_factor_drops_weak_sources():
    problem = make_problem(sources=(3,), size=200.0)
    problem.sensor_data[:, 0] += 20 * problem.sensor_gain[:, 20]
    blocks, on = Dictionary.from_problem(problem).atoms.T, np.array([3, 20])
    for factor, kept in ((0.03, [3, 20]), (0.3, [3])):
        fitness = three_sco.Fitness(blocks, problem.data, 1.0, 0.1, factor)
        assert_array_equal(fitness.estimate(on)[1], kept)
        assert solve("three_sco", problem, noise_factor=factor).settings["noise_factor"] == factor


def test_focuss_step_without_ridge_is_the_weighted_pseudo_inverse():
    problem = make_problem()
    atoms, weights = Dictionary.from_problem(problem).atoms, np.linspace(0.1, 2, 40)
    fit = focuss_step(atoms, problem.data, np.arange(40), weights, 1e-10)
    expected = weights[:, None] * np.linalg.pinv(atoms[:, 0] * weights) @ problem.data
    assert_allclose(fit.coefs[:, 0], expected, atol=1e-6)


def test_loreta_is_stationary_for_its_objective():
    problem = make_problem()
    x = solve("loreta", problem).moments[:, 0, 0]
    rough = smoothness.laplacian(smoothness.adjacency(problem)) * np.linalg.norm(
        problem.gain, axis=0
    )
    pull = problem.gain.T @ (problem.data[:, 0] - problem.gain @ x)
    push = rough.T @ (rough @ x)
    assert_allclose(pull, push * (pull @ push) / (push @ push), atol=1e-8)
    assert pull @ push > 0


def test_sparse_solver_on_a_shuffled_graph_of_several_parts():
    rng = np.random.default_rng(0)
    points = rng.random((900, 2)) + 2 * (np.arange(900) % 2)[:, None]
    points[:3] += [[10], [20], [30]]  # with no neighbour
    links = np.linalg.norm(points[:, None] - points, axis=2) < 0.15
    matrix, columns = np.diag(links.sum(1) + 0.1) - links, rng.standard_normal((900, 5))
    assert_allclose(matrix @ factorise(matrix)(columns), columns, atol=1e-10)


def test_l_curve_corner_lies_between_signal_and_noise():
    values = np.geomspace(1e-10, 1, 40)
    data = np.sqrt(1 + values / 1e-5)[:, None]
    assert 1e-7 < smoothness.Kernel(np.eye(40), values, np.eye(40)).corner(data) < 1e-3


@pytest.mark.parametrize("solver", SOLVERS)
def test_independent_of_units_and_axes(solver):
    problem = make_problem(6, 3, 5)
    turn = Rotation.random(rng=0).as_matrix()
    gain = (problem.sensor_gain.reshape(24, 40, 3) @ turn).reshape(24, -1)
    other = replace(
        problem,
        sensor_gain=1e3 * gain,
        sensor_data=1e-6 * problem.sensor_data,
        whitener=1e6 * problem.whitener,
    )
    first, second = solve(solver, problem), solve(solver, other)
    assert {3, 17} <= set(first.active)
    assert_array_equal(first.active, second.active)
    assert_allclose(1e9 * turn @ second.moments, first.moments, atol=1e-2)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("n_times", [1, 6])
def test_zero_data_and_silent_locations_give_no_moment(solver, n_times):
    problem = make_problem(n_orient=3, n_times=n_times)
    problem.sensor_gain[:, :3] = 0
    assert np.isfinite(solve(solver, problem).moments).all()
    assert not solve(solver, replace(problem, sensor_data=0 * problem.sensor_data)).moments.any()


@pytest.mark.parametrize("solver", SOLVERS[:4])
@pytest.mark.parametrize("n_times", [1, 6])
def test_published_variants_ignore_units_and_survive_silence(solver, n_times):
    problem = make_problem(n_orient=3, n_times=n_times, size=200.0)
    problem.sensor_gain[:, :3] = 0
    options = {"variant": "published"} | ({"patience": 3} if solver == "three_sco" else {})
    first = solve(solver, problem, **options)
    assert {3, 17} <= set(first.active)
    scaled = replace(
        problem,
        sensor_gain=2.0**10 * problem.sensor_gain,
        sensor_data=2.0**-20 * problem.sensor_data,
        whitener=2.0**20 * problem.whitener,
        noise_std=2.0**-20 * problem.noise_std,
    )
    assert_allclose(2.0**30 * solve(solver, scaled, **options).moments, first.moments, atol=1e-3)
    silent = solve(solver, replace(problem, sensor_data=0 * problem.sensor_data), **options)
    assert not len(silent.active)


@pytest.mark.parametrize("name", [*SOLVERS[:4], "zone_sbl"])
def test_a_published_variant_runs_no_refinement(name):
    """Both variants run the paper's solver, and only a refined one searches subsets or refits."""

    def refinements(variant):
        called = set()
        options = {"zone_sbl": {"zones": np.arange(40) // 4}, "three_sco": {"patience": 1}}
        sys.setprofile(lambda frame, *_: called.add(frame.f_code))
        try:
            solve(name, make_problem(), variant=variant, **options.get(name, {}))
        finally:
            sys.setprofile(None)
        called = {code.co_name for code in called if "_solvers" in code.co_filename}
        assert "solve_published" in called
        search = {"relocate", "descend", "gains", "backward_elimination"}
        return called & (search | {"block_inverse"})

    assert refinements("refined") and not refinements("published")


@pytest.mark.parametrize("n_orient", [1, 3])
def test_the_published_start_is_loreta_as_printed(n_orient):
    """X = W⁻¹Aᵀ(AW⁻¹Aᵀ)⁺Y with W = B diag(‖a_i‖), which LPISS and smoothed L0 get unchanged."""
    problem = make_problem(n_orient=n_orient)
    gain, rough = problem.gain, smoothness.laplacian(smoothness.adjacency(problem)).toarray()
    weight = np.kron(rough, np.eye(n_orient)) @ np.diag(np.linalg.norm(gain, axis=0))
    lead = np.linalg.solve(weight, gain.T)
    expected = (lead @ np.linalg.pinv(gain @ lead) @ problem.data).reshape(40, n_orient, 1)
    assert_allclose(smoothness.printed_loreta(problem, problem.data), expected, atol=1e-8)

    chosen = solve("lpiss", problem, variant="published", max_iter=1, penalty=2.0).settings
    first = lpiss.iterate(gain, problem.data, np.abs(expected).ravel(), 2.0, 1.0, 1, 0, 1e-6)
    assert chosen["objective"] == pytest.approx(first.objective, rel=1e-5)
    unmoved = solve("smoothed_l0", problem, variant="published", max_iter=0, cutoff=1e-12)
    assert_allclose(unmoved.moments, expected, atol=1e-8)


def test_published_lpiss_rescales_its_start_only_if_nothing_is_left():
    problem = make_problem(shape=(24, 400), sources=(3,), size=200.0)
    plain, dear = (solve("lpiss", problem, variant="published", penalty=x) for x in (1.0, 60.0))
    assert plain.settings["start_factor"] == 1 and lpiss.RESCALED not in plain.notes
    assert dear.settings["start_factor"] > 1 and lpiss.RESCALED in dear.notes
    assert_array_equal(dear.active, [3])


@pytest.mark.parametrize("decades", [1, 6])  # Single precision suffices, and it does not.
@pytest.mark.parametrize("tol", [1e-6, 1e-2])
def test_the_weighted_gram_matrix_is_inverted_within_its_tolerance(decades, tol):
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.standard_normal((20, 20)))[0] * np.logspace(0, -decades, 20)
    gain, variances = mixing @ rng.standard_normal((20, 2000)), 1e60 * rng.random(2000)
    exact = gain * variances @ gain.T + 1e55 * np.eye(20)
    found = weighted_gram(gain, variances, 1e55, tol)
    assert_allclose(np.linalg.solve(found, exact), np.eye(20), atol=tol)
