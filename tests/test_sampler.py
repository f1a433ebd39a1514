"""The default method's sampler, against exact enumeration and by simulation-based calibration."""

from collections import Counter
from functools import cache
from itertools import product

import numba
import numpy as np
import pytest
from scipy import sparse, stats
from scipy.linalg import block_diag
from scipy.sparse.csgraph import dijkstra

from mne_sparse._solvers.default.candidates import make_places, make_profiles
from mne_sparse._solvers.default.layout import _spread_discs, make_lattice
from mne_sparse._solvers.default.sampler import fields, single, waveforms
from mne_sparse._solvers.default.sampler.chains import Schedule, make_state, make_work, sample
from mne_sparse._solvers.default.sampler.model import CANDIDATE, Dictionary, Model, Prior
from mne_sparse._solvers.default.schedule import has_settled, split_rhat

PROFILES = np.array([[0.8, 0.15, 0.05], [0.1, 0.3, 0.6]])
PROFILE_PRIOR, LEAST, MOST, ODDS = np.array([0.4, 0.6]), np.log(3), np.log(20), 0.7
# Four places on each side, in cubes of 10 mm; widespread activity; and a single channel.
SIDE = 0.01 * np.array([[1.5, 0, 0], [1.6, 0.1, 0], [2.5, 0, 0], [1.5, 1.2, 0]])
POSITIONS = np.vstack([SIDE, SIDE * [-1, 1, 1]])
PRIOR = np.array([3, 1, 2, 1, 1, 2, 4, 1, 3, 3]) / 21
CELL, MIRROR, STRIDES = make_lattice(POSITIONS, np.array([1.0, 0, 0, 0]), 0.01)
POSITIONS, CELL = POSITIONS[np.argsort(CELL, kind="stable")], np.sort(CELL)
IS_DISC, KIND_SHARES = np.array([0, 1, 0, 1, 0, 0, 1, 0, 0, 0]), np.array([0.5, 0.35, 0.15])
STRENGTH, WIDESPREAD, CHANNEL = np.linspace(-0.5, 0.5, len(PRIOR)), 8, 9
CORTEX, MISFIT = np.array([0.02, 0.03, 0.05, 0.1, 0.3, 0.5]), 0.3


@cache
def axes_of(rank):
    return stats.ortho_group.rvs(rank, random_state=0).copy()


def make_model(gain, data, error, pair_share, spread=0.0, allowed=True):
    """``gain`` (n, 3, 2, rank) holds each candidate's fields and their change with the skull.

    A disc's first field is its sum along the normals. With no ``spread``, nothing is learnt of the
    kinds' shares, the error or the misfit.
    """
    records, gain = np.zeros(10, CANDIDATE), gain.astype(np.float32)
    records["mixture"] = np.where(IS_DISC[:, None, None], np.eye(4)[[3, 1, 2]], np.eye(3, 4))
    records["location"], records["disc"] = np.arange(10), np.arange(10)[::-1]
    records["kind"], records["cell"] = np.r_[IS_DISC[:8], 3, 4], np.r_[CELL, -1, -1]
    records["log_strength"], records["energy_width"] = STRENGTH, 0.6
    allowed, shares = np.ones((1, 10), bool) & allowed, tuple(KIND_SHARES.tolist())
    return Model(
        data=data,
        rank=len(error),
        dictionary=Dictionary(records, gain, gain[::-1, 0].copy(), 0.6),
        places=make_places(records, PRIOR, allowed, MIRROR, STRIDES, pair_share),
        profiles=make_profiles(PROFILES, PROFILE_PRIOR),
        prior=Prior(
            float(np.log(ODDS)), LEAST, MOST, shares, spread, spread or 1e-6, 0.7, MISFIT * spread
        ),
        error=error,
        cortex=CORTEX[: len(error)].copy(),
        cortex_axes=axes_of(len(error)),
        widespread=WIDESPREAD,
    )


def run(model, n_slots, n_sweeps, step, seeds):
    draw = np.full(n_sweeps, -1)
    draw[n_sweeps // 4 :: step] = np.arange(len(draw[n_sweeps // 4 :: step]))
    ones = np.ones(n_sweeps)
    schedule = Schedule(ones, 0 * ones, draw, ones.astype(int), 0, 4)
    rngs = [np.random.default_rng(seed) for seed in seeds]
    return sample([model] * len(rngs), schedule, n_slots, rngs)


def log_density(data, fields, variances):
    """Of columns z_j ~ N(0, I + Σ_k v_kj a_k a_kᵀ), for fields (K, r) and variances (K, J)."""
    covariances = np.eye(data.shape[1]) + np.einsum("kj,ka,kb->jab", variances, fields, fields)
    pairs = zip(data, covariances, strict=True)
    return sum(stats.multivariate_normal.logpdf(z, cov=covariance) for z, covariance in pairs)


@cache
def python(function):
    """Compile an inner function so that Python can call it."""
    return numba.njit(function.py_func, _nrt=False)


@pytest.mark.parametrize("one, two", [(0, -1), (3, -1), (1, 5)])
def test_the_moves_weigh_what_a_plain_gaussian_density_does(one, two):
    """With 21 rows, which end inside a block. The moves' ratios are made of these terms alone."""
    rng, rank = np.random.default_rng(one), 21
    gain, data = rng.standard_normal((10, 3, 2, rank)), 3 * rng.standard_normal((3, rank))
    error = rng.uniform(0.01, 0.1, rank)
    model = make_model(gain, data, error, 0.5)._replace(cortex=error)
    state, work = make_state(model, 4, [2, 4, 7]), make_work(4, 3, rank)
    posterior, sources = state.waveforms, state.sources[:3]
    sources["profile"] = [0, 1, 1]
    variances = np.exp(sources["energy"])[:, None] * PROFILES[sources["profile"]]
    python(waveforms.rebuild)(posterior, state.sources, PROFILES, work.probe)
    python(waveforms.take_out)(posterior, 1, work.probe)
    others = posterior.fields[[0, 2]], variances[[0, 2]]
    found = python(waveforms.evidence)(work.probe, PROFILES[1], sources["energy"][1])
    expected = log_density(data, posterior.fields[:3], variances) - log_density(data, *others)
    assert found == pytest.approx(expected)

    # Given its waveform w, the source adds w wᵀ ⊗ cov(a) to the covariance of all the data.
    work.along.wave[:] = wave = rng.standard_normal(3)
    python(single.along_waveform)(posterior, work.along)
    found = python(single.without_error)(work.along, 3, error, 1.3, work.error, work.target)
    found += python(fields.log_likelihood)(
        model.dictionary, one, two, 0.4, work.target, 3, work.moment
    )
    blocks = [own[:, 0] + 0.4 * own[:, 1] for own in gain[[one, two][: 1 + (two >= 0)]]]
    block = np.vstack([own / np.linalg.norm(own) for own in blocks])
    moments = np.eye(3) if two < 0 else np.kron([[1, 0.6], [0.6, 1]], np.eye(3)) / 2
    noise = block_diag(*(np.eye(rank) + others[0].T * own @ others[0] for own in others[1].T))
    own = np.kron(1.3**2 * np.outer(wave, wave), block.T @ moments @ block + np.diag(error))
    after, before = (
        stats.multivariate_normal.logpdf(data.ravel(), cov=noise + x) for x in (own, 0)
    )
    assert found == pytest.approx(after - before, rel=1e-4, abs=1e-3)


def test_against_exact_enumeration():
    """Each candidate has one field, so a source adds m²h p a aᵀ to a column's covariance."""
    rng = np.random.default_rng(0)
    fields = (gain := np.zeros((len(PRIOR), 3, 2, 4)))[:, :, 0]
    fields[:, 0] = rng.standard_normal((len(PRIOR), 4))
    fields /= np.linalg.norm(fields, axis=(1, 2), keepdims=True)
    data = np.outer([2.5, 1, 0], fields[1, 0]) + np.outer([0, 1, -3], fields[6, 0])
    data += rng.standard_normal(data.shape)
    # The density of log(m²h) on a grid, for each typical energy and candidate.
    sizes, energies = np.arange(-14, 14, 0.4), LEAST + np.arange(0.025, 12, 0.05)
    typical = LEAST + (MOST - LEAST) * (np.arange(20) + 0.5) / 20
    of_energy = stats.t.pdf(energies, 2, (typical[:, None] + STRENGTH)[..., None], 0.6) * 0.05
    edges = np.r_[-np.inf, sizes[1:] - 0.2, np.inf]
    weights = of_energy @ np.diff(stats.chi2.cdf(np.exp(edges - energies[:, None]), 1))

    def likelihood(sources):
        covariance = np.eye(4)
        for i, (n, profile) in enumerate(sources):
            variance = np.exp(sizes).reshape(-1, *[1] * (len(sources) - i)) * PROFILES[profile]
            covariance = covariance + variance[..., None, None] * np.outer(*[fields[n, 0]] * 2)
        squares = np.sum(data * np.linalg.solve(covariance, data[..., None])[..., 0], axis=-1)
        return np.exp(-np.sum(squares + np.linalg.slogdet(covariance)[1], axis=-1) / 2)

    exact, choices = (
        Counter({(): np.exp(-np.sum(data**2) / 2)}),
        list(product([*range(8), CHANNEL], range(2))),
    )
    for sources in [*zip(choices), *product(choices, repeat=2)]:
        own = [weights[:, n] for n, _ in sources]
        density = own[0].mean(0) if len(own) == 1 else own[0].T @ own[1] / len(typical)
        prior = np.prod([ODDS * PRIOR[n] * PROFILE_PRIOR[profile] for n, profile in sources])
        exact[tuple(sorted(n for n, _ in sources))] += prior * np.sum(density * likelihood(sources))

    model = make_model(gain, data, np.full(4, 1e-4), 0.0, allowed=np.arange(10) != WIDESPREAD)
    parts = run(model, 2, 20_000, 1, range(4)).sources["one"]
    drawn = Counter(tuple(sorted(n[n >= 0].tolist())) for n in parts.reshape(-1, 2))
    gaps = [exact[key] / exact.total() - drawn[key] / drawn.total() for key in exact]
    assert max(exact.values()) < 0.5 * exact.total() and np.abs(gaps).sum() / 2 < 0.025


def draw_from_prior(rng, pair_share, n_slots):
    """Return sources as (parts, log energy, profile). One below the least energy starts again."""
    cubes = np.transpose(
        np.unravel_index(CELL, (len(MIRROR) // STRIDES[0], *STRIDES[:2] // STRIDES[1:]))
    )
    images = cubes * [-1, 1, 1] + [len(MIRROR) // STRIDES[0] - 1, 0, 0]
    steps, mass = np.abs(cubes - images[:, None]), np.bincount(CELL, PRIOR[:8])[CELL]
    near = np.prod(np.where(steps > 1, 0, 0.5 ** (1 + steps)), axis=2)
    pairs = pair_share / (1 - pair_share) * near * np.outer(*[PRIOR[:8] / np.sqrt(mass)] * 2)
    places = [*zip(range(10)), *product(range(8), repeat=2)]
    while True:
        # The study's shares of the kinds change the prior's total, so they are drawn by rejection.
        sizes = np.exp(np.r_[0, rng.standard_normal(2)])
        sizes = np.r_[(sizes / (sizes @ KIND_SHARES))[np.r_[IS_DISC[:8], 2]], 1]
        prior = np.r_[PRIOR * sizes, (pairs * np.outer(sizes[:8], sizes[:8])).ravel()]
        odds = (ODDS * prior.sum()) ** np.arange(n_slots + 1)
        if rng.random() > odds.sum() / 60:
            continue
        typical, sources = rng.uniform(LEAST, MOST), []
        for _ in range(rng.choice(len(odds), p=odds / odds.sum())):
            parts = places[rng.choice(len(prior), p=prior / prior.sum())]
            energy = typical + STRENGTH[list(parts)].mean() + 0.6 * rng.standard_t(2)
            sources.append((parts, energy, rng.choice(2, p=PROFILE_PRIOR)))
        if all(energy >= LEAST for _, energy, _ in sources):
            return sources


def draw_log_error(rng):
    grid = np.arange(-4, 8, 0.01)
    density = np.where(grid > 0, (1 + 2 * grid**2) ** -3, np.exp(-(grid**2) / 2))
    return rng.choice(grid, p=density / density.sum())


def test_simulation_based_calibration():
    """If the data come from the prior, the truth ranks uniformly among the posterior's draws."""
    rng, error, ranks = np.random.default_rng(1), np.linspace(0.005, 0.05, 6), []
    gain = rng.standard_normal((len(PRIOR), 3, 2, 6)) * [[1], [0.3]]
    gain[CHANNEL, :, 1] = gain[CHANNEL, 1:] = gain[WIDESPREAD] = 0
    gain[CHANNEL] /= np.linalg.norm(gain[CHANNEL])
    root = np.linalg.cholesky(np.kron([[1, 0.6], [0.6, 1]], np.eye(3)) / 2)

    def statistics(parts, profiles, moments, skull, log_error):
        on, paired = parts[..., 0] >= 0, parts[..., 1] >= 0
        used = np.repeat(parts >= 0, 3, axis=-1)
        sums = (
            on,
            paired,
            parts[..., 0] == WIDESPREAD,
            on * profiles,
            np.sum(IS_DISC[parts], -1),
            np.sum(parts + 1, -1),
            np.sum(used * moments**2, -1),
        )
        return np.stack([skull, log_error, *(np.sum(own, -1) for own in sums)], -1)

    while len(ranks) < 1000:
        sources = draw_from_prior(rng, 0.7, 3)
        data, skull = rng.standard_normal((3, 6)), rng.standard_normal()
        log_error = draw_log_error(rng)
        errors = [np.exp(log_error) * error] * 8 + [CORTEX, 0 * error]
        parts, profiles, moments = np.full((3, 2), -1), np.zeros(3), np.zeros((3, 6))
        for k, (own, energy, profile) in enumerate(sources):
            moment = rng.standard_normal(3) if len(own) == 1 else root @ rng.standard_normal(6)
            fields = gain[:, :, 0] + rng.normal(skull, 0.7) * gain[:, :, 1]
            fields /= np.linalg.norm(fields, axis=(1, 2), keepdims=True) + 1e-30
            field = moment @ np.vstack(fields[list(own)])
            axes = axes_of(6) if own[0] == WIDESPREAD else np.eye(6)
            field += (np.sqrt(errors[own[0]]) * rng.standard_normal(6)) @ axes
            wave = np.sqrt(np.exp(min(energy, 20)) * PROFILES[profile]) * rng.standard_normal(3)
            data += np.outer(wave, field)
            parts[k, : len(own)], profiles[k], moments[k, : len(moment)] = own, profile, moment
        excess = MISFIT * (rng.random((3, 1)) ** -0.5 - 1) * rng.integers(2, size=(3, 1))
        data *= np.exp(np.minimum(excess, 20) / 2)
        if np.sum(data**2) > 2000:  # Choosing by the data leaves the ranks uniform.
            continue
        draws = run(make_model(gain, data, error, 0.7, 1.0), 3, 720, 60, [len(ranks)])
        kept, shared = draws.sources[0], draws.shared[0]
        both = np.stack([kept["one"], kept["two"]], -1)
        drawn = statistics(
            both, kept["profile"], kept["moment"], shared["skull"], shared["log_error"]
        )
        true = statistics(parts, profiles, moments, skull, log_error)
        ranks.append(np.sum(drawn < true, 0) + rng.integers(np.sum(drawn == true, 0) + 1))
    for own in np.transpose(ranks):
        assert stats.chisquare(np.bincount(own, minlength=10)).pvalue > 0.002
        assert own.mean() == pytest.approx(4.5, abs=0.3)


def test_the_draws_do_not_depend_on_the_threads(monkeypatch):
    rng, found = np.random.default_rng(2), []
    model = make_model(
        rng.standard_normal((10, 3, 2, 6)), 3 * rng.standard_normal((3, 6)), np.full(6, 0.01), 0.3
    )
    for n_threads in "13":
        monkeypatch.setenv("OMP_NUM_THREADS", n_threads)
        found.append(run(model, 3, 200, 5, range(6)).waves)
    assert found[0].any() and np.array_equal(*found)


def test_the_diagnostics_see_a_trend_and_chains_that_disagree():
    traces = 20 * np.random.default_rng(0).standard_normal((8, 24))
    assert has_settled(traces) and split_rhat(traces) < 1.1
    assert not has_settled(traces + np.linspace(200, 0, 24))
    assert split_rhat(traces + 20 * np.arange(8)[:, None]) > 2


@pytest.mark.parametrize("apart, radius", [(1e-3, 0.4), (0.3, 0.5), (0.3, 50.0)])
def test_discs_hold_the_geodesic_distances_of_an_uneven_mesh(apart, radius):
    rng = np.random.default_rng(0)
    lengths = np.triu(rng.random((80, 80)) ** 3 * (rng.random((80, 80)) < 0.05), 1)
    graph, spacing = sparse.csr_array(lengths + lengths.T), 0.7
    mesh = graph.indptr.astype(np.uint32), graph.indices.astype(np.uint32), graph.data
    radii = np.array([0.1, radius])
    centres, sizes, owners, ends, members, shares = _spread_discs(
        *mesh, radii, np.full(2, apart), spacing
    )
    distances = dijkstra(graph, indices=centres)
    expected = np.clip((sizes[:, None] - distances) / spacing + 0.5, 0, 1)
    expected[distances == 0] = 1
    found = sparse.csr_array((shares, members, ends), shape=expected.shape)
    np.testing.assert_allclose(found.toarray(), expected, atol=1e-6)
    assert len(members) == np.count_nonzero(expected)
    for size, owner in zip(radii, owners, strict=True):
        own = np.where(sizes[:, None] == size, distances, np.inf)
        assert np.array_equal(owner, own.argmin(0)) and own.min(0).max() < apart
