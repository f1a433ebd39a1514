"""What the default method finds."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_sparse
from mne_sparse import simulation

pytestmark = pytest.mark.filterwarnings(
    "ignore:No source stands out", "ignore:The sources explain only"
)
TIMES = np.arange(40) / 250


@pytest.fixture(scope="module")
def cortex(sphere_info):
    return mne_sparse.make_template_forward(sphere_info)


def positions(fit):
    return fit.to_data_frame()[["x_m", "y_m", "z_m"]].to_numpy()


@pytest.mark.parametrize("locations", [[900], [500, 1000], [300, 800, 1150]])
def test_counts_and_places_the_sources(simulate, sphere_info, sphere_forward, locations):
    evoked, cov, moments = simulate(sphere_info, sphere_forward, locations, snr=30)
    stc = mne_sparse.robust_l0(evoked, sphere_forward, cov, pick_ori="vector")
    assert_array_equal(stc.vertices[0], sphere_forward["src"][0]["vertno"][locations])
    assert_allclose(stc.data, moments, atol=1.5e-9)


@pytest.mark.parametrize("with_cov", [True, False])
@pytest.mark.parametrize("window", [dict(), dict(tmin=0.08, tmax=0.08)])
def test_noiseless_dipole_comes_back_exactly(
    simulate, sphere_info, sphere_forward, window, with_cov
):
    evoked, _, _ = simulate(sphere_info, sphere_forward, [900], snr=np.inf)
    cov = mne.make_ad_hoc_cov(sphere_info) if with_cov else None
    stc = mne_sparse.robust_l0(evoked, sphere_forward, cov, **window)
    assert_array_equal(stc.vertices[0], sphere_forward["src"][0]["vertno"][[900]])
    assert stc.data.max() == pytest.approx(20e-9, 0.01)


@pytest.mark.parametrize("use_normals", [True, False])
def test_noiseless_cortical_dipoles_under_a_generous_covariance(
    simulate, sphere_info, cortex, use_normals
):
    """The covariance allows for noise, under which a neighbour or a disc can be as likely."""
    exact, cov = [], mne.make_ad_hoc_cov(sphere_info)
    for location in set(range(100, 5000, 600)) - {3100}:  # That one is on the medial wall.
        evoked, _, _ = simulate(sphere_info, cortex, [location], snr=np.inf, seed=location, nave=1)
        fit = mne_sparse.fit_sources(evoked, cortex, cov, use_normals=use_normals, head_error=0)
        error = np.linalg.norm(positions(fit)[0] - cortex["source_rr"][location])
        assert error < 0.02 and not fit.outlier_channels
        exact.append(error == 0 and fit.stc.data.max() == pytest.approx(20e-9, 0.01))
    assert sum(exact) >= (2 if use_normals else 4)  # These dipoles ignore the normals.


@pytest.mark.parametrize("understated", [1, 10])
def test_noise_gives_no_source(simulate, sphere_info, sphere_forward, understated):
    alarms = 0
    for seed in range(30):
        evoked, cov, _ = simulate(sphere_info, sphere_forward, [], seed=seed)
        evoked.nave *= understated
        fit = mne_sparse.fit_sources(evoked.crop(0), sphere_forward, cov)
        # What stands above the noise that was given is in the estimate, but is not sure.
        is_wrong = fit.to_data_frame().confidence >= 0.7 * (understated > 1)
        alarms += is_wrong.any() or bool(fit.outlier_channels)
    assert alarms <= 1


@pytest.mark.parametrize("with_cov", [True, False])
def test_silence_gives_no_source(simulate, sphere_info, sphere_forward, with_cov):
    evoked, cov, _ = simulate(sphere_info, sphere_forward, [])
    evoked.data[:] = 0
    with pytest.warns(RuntimeWarning, match="estimate is empty") as caught:
        fit = mne_sparse.fit_sources(evoked, sphere_forward, cov if with_cov else None)
    assert fit.gof == 0 and len(caught) == 1


@pytest.mark.parametrize("factor", [0, -1, 8])
def test_names_dead_flipped_and_loud_electrodes(simulate, sphere_info, sphere_forward, factor):
    evoked, cov, moments = simulate(sphere_info, sphere_forward, [500, 1000])
    strong = np.argsort(-np.abs(evoked.data).max(1))[[2, 9]]
    evoked.data[strong] *= factor
    fit = mne_sparse.fit_sources(evoked, sphere_forward, cov, pick_ori="vector")
    assert set(fit.outlier_channels) == {evoked.ch_names[i] for i in strong}
    assert fit.gof > 85
    assert np.abs(fit.stc.data - moments).max() <= 3e-9


def test_a_flat_reference_is_not_accused(simulate, sphere_info, sphere_forward):
    evoked, cov, _ = simulate(sphere_info, sphere_forward, [500, 1000])
    fit = mne_sparse.fit_sources(evoked.set_eeg_reference(["Cz"]), sphere_forward, cov)
    assert fit.outlier_channels == []


def test_a_flat_channel_that_fits_is_not_accused(simulate, sphere_info, sphere_forward):
    for seed in range(5):
        evoked, cov, _ = simulate(sphere_info, sphere_forward, [], seed=seed)
        evoked.data[evoked.ch_names.index("Cz")] = 0
        assert mne_sparse.fit_sources(evoked, sphere_forward, cov).outlier_channels == []


@pytest.mark.parametrize("n_times", [150, 1000])
def test_a_long_window_on_a_dense_cap_accuses_only_the_noisy_electrode(n_times):
    montage = mne.channels.make_standard_montage("biosemi256")
    info = mne.create_info(montage.ch_names, 250, "eeg").set_montage(montage)
    sphere = mne.make_sphere_model((0.001, 0.002, 0.04), 0.095)
    forward = mne.make_forward_solution(
        info, None, mne.setup_volume_source_space(pos=20, sphere=sphere), sphere
    )
    field = 1e-8 * forward["sol"]["data"][:, 600]
    cov = mne.make_ad_hoc_cov(info, std=dict(eeg=field.std() / 3))
    for seed in range(4):
        noise = np.random.default_rng(seed).normal(0, field.std() / 3, (256, n_times))
        noise[5] *= 3
        evoked = mne.EvokedArray(np.outer(field, np.hanning(n_times)) + noise, info)
        fit = mne_sparse.fit_sources(evoked, forward, cov)
        assert fit.outlier_channels == ["A6"]


def test_alpha_trades_sources_for_evidence(simulate, sphere_info, sphere_forward):
    evoked, cov, _ = simulate(sphere_info, sphere_forward, [500, 1000], snr=3)
    fits = [
        mne_sparse.fit_sources(evoked, sphere_forward, cov, alpha=a) for a in (0.3, "auto", 1000)
    ]
    counts = [fit.settings["chosen"]["mean_count"] for fit in fits]
    assert counts[0] > counts[1] + 0.5 and counts[2] == 0
    assert [len(fit.stc.data) for fit in fits[1:]] == [2, 0]


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_sample_by_sample(simulate, sphere_info, sphere_forward, n_jobs):
    evoked, cov, _ = simulate(sphere_info, sphere_forward, [900], snr=30)
    window = dict(tmin=0.076, tmax=0.084)
    stc = mne_sparse.robust_l0(
        evoked, sphere_forward, cov, joint=False, n_jobs=n_jobs, pick_ori="vector", **window
    )
    one = mne_sparse.robust_l0(evoked, sphere_forward, cov, tmin=0.08, tmax=0.08, pick_ori="vector")
    assert_allclose(stc.data[:, :, 1].sum(0), one.data[:, :, 0].sum(0), atol=4e-10)  # 2%


def test_the_template_widens_the_radius_and_tells_no_size(simulate, sphere_info, cortex):
    evoked, cov, _ = simulate(sphere_info, cortex, [1500], normal=True)
    fits = [mne_sparse.fit_sources(evoked, cortex, cov, head_error=e) for e in ("auto", 0)]
    template, own = (fit.to_data_frame() for fit in fits)
    assert 24 > template.radius_mm[0] > 14 > own.radius_mm[0]
    assert np.isnan(template.extent_mm[0]) and own.extent_mm[0] == 0
    assert np.sum(fits[0].probability.data ** 2) < np.sum(fits[1].probability.data ** 2)


@pytest.mark.parametrize("loose", [1, 0.2, 0])
def test_a_patch_is_a_source_of_its_size(sphere_info, cortex, loose):
    sizes, errors = [], []
    for seed in range(5):
        truth = simulation.simulate_sources(cortex, 1, times=TIMES, extent_mm=30, rng=seed)
        evoked, cov, _ = simulation.simulate_evoked(truth, cortex, sphere_info, snr=20)
        patch, point = (
            mne_sparse.fit_sources(evoked, cortex, cov, head_error=0, loose=loose, extent=e)
            for e in (True, False)
        )
        sizes.append(list(patch.to_data_frame().extent_mm))
        errors.append(
            [
                mne_sparse.metrics.earth_movers_distance(truth, f.stc, cortex["src"])
                for f in (patch, point)
            ]
        )
        assert point.to_data_frame().extent_mm.isna().all()
    assert np.mean(errors, 0)[0] < np.mean(errors, 0)[1]
    assert np.nanmedian([size[0] for size in sizes]) == pytest.approx(30, abs=10)


def test_a_ball_cannot_be_told_from_a_point(sphere_info, sphere_forward):
    """Which is why a volume's extent is NaN."""
    points, gain = sphere_forward["source_rr"], sphere_forward["sol"]["data"][:, 2::3]
    centre = np.linalg.norm(points - points.mean(0) - [0.025, 0, 0.025], axis=1).argmin()
    ball = gain[:, np.linalg.norm(points - points[centre], axis=1) < 0.022].mean(1)
    assert np.linalg.norm(ball - gain[:, centre]) < 0.03 * np.linalg.norm(ball)  # A lattice.
    evoked = mne.EvokedArray(1e-7 * ball[:, None], sphere_info)
    fit = mne_sparse.fit_sources(evoked, sphere_forward, mne.make_ad_hoc_cov(sphere_info))
    assert_allclose(positions(fit), points[[centre]])
    assert fit.to_data_frame().extent_mm.isna().all()


def test_wrong_normals_cost_little(simulate, sphere_info, cortex):
    errors = []
    for seed, location in enumerate(range(200, 5000, 200)):
        evoked, cov, _ = simulate(sphere_info, cortex, [location], seed=seed)
        fits = [
            mne_sparse.fit_sources(evoked, cortex, cov, use_normals=use, head_error=0)
            for use in (True, False)
        ]
        errors.append(
            [np.linalg.norm(positions(f)[0] - cortex["source_rr"][location]) for f in fits]
        )
    misled, free = np.mean(errors, axis=0)
    assert misled < free + 0.002


# The seeds of each scenario, and what release 0.2.0 scores on them, in mm. One missed source
# moves the mean of 20 seeds by a third where errors are small.
SCORES = dict(one=(60, 7.5), two=(20, 12.4), four=(20, 14.6), sync=(20, 11.6), weak=(20, 36.6))
SCORES |= dict(bad=(20, 13.6), instant=(20, 19.9), ch19=(20, 13.5), real=(60, 14.8))


def scores(arena, scenario, n_seeds):
    cases = [arena.make_case(scenario, seed) for seed in range(n_seeds)]
    stcs = [mne_sparse.robust_l0(c.evoked, c.forward, c.noise_cov, verbose="error") for c in cases]
    return np.array([arena.score(*pair) for pair in zip(cases, stcs, strict=True)])


def test_accuracy_with_a_wrong_head(arena):
    ratios = [scores(arena, name, n).mean() / before for name, (n, before) in SCORES.items()]
    assert np.exp(np.mean(np.log(ratios))) < 1.15 and max(ratios) < 1.5, ratios


def test_sizes_are_ranked_with_a_wrong_head(arena):
    sizes = {}
    for radius, n_seeds in ((0, 40), (30, 10)):
        disc = arena.Scenario(1, snr_db=20, patch_mm=radius)
        cases = [arena.make_case(disc, seed) for seed in range(n_seeds)]
        fits = [mne_sparse.fit_sources(c.evoked, c.forward, c.noise_cov) for c in cases]
        sizes[radius] = np.array([fit.to_data_frame().extent_mm[0] for fit in fits])
    assert np.mean(sizes[0] > 0) <= 0.15 and np.sum(sizes[30] > 20) >= 7


def test_dead_electrodes_are_named_wherever_they_are(arena):
    named = []
    for seed in range(15):
        case = arena.make_case("two", seed)
        dead = np.random.default_rng(seed).choice(64, 3, replace=False)
        case.evoked.data[dead] = 0
        fit = mne_sparse.fit_sources(case.evoked, case.forward, case.noise_cov)
        named += [case.evoked.ch_names[i] in fit.outlier_channels for i in dead]
    assert np.mean(named) >= 0.95


def test_real_noise_gives_no_source(arena):
    assert scores(arena, "realnull", 40).mean() <= 5


def test_the_radius_holds_with_a_wrong_head(arena):
    inside = []
    for seed in range(30):
        case = arena.make_case("two", seed)
        fit = mne_sparse.fit_sources(case.evoked, case.forward, case.noise_cov)
        errors = np.linalg.norm(positions(fit)[:, None] - case.centres, axis=2).min(1)
        inside += list(1e3 * errors <= fit.to_data_frame().radius_mm)
    assert np.mean(inside) >= 0.85


def test_the_error_of_a_focal_field_is_no_widespread_row(arena):
    cases = [arena.make_case(arena.Scenario(1, snr_db=15), seed) for seed in range(30)]
    tables = [
        mne_sparse.fit_sources(c.evoked, c.forward, c.noise_cov).to_data_frame() for c in cases
    ]
    assert sum("widespread" in set(table.kind) for table in tables) <= 1
