"""The published methods and their baselines, as a user calls them."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_sparse
from mne_sparse import metrics
from mne_sparse.simulation import simulate_evoked, simulate_sources

PUBLISHED = ["lpiss", "smoothed_l0", "lapps", "three_sco"]
ALL = [*PUBLISHED, "focuss", "loreta", "lasso"]
TIMES = np.arange(20) / 250


@pytest.fixture(scope="module")
def case(sphere_forward, sphere_info):
    truth = simulate_sources(sphere_forward, [[-0.04, 0, 0.08], [0.04, 0.03, 0.07]], times=TIMES)
    evoked, cov, _ = simulate_evoked(truth, sphere_forward, sphere_info, snr=20, nave=10)
    return truth, evoked, cov


@pytest.mark.parametrize(
    "method, options",
    [
        *((name, {}) for name in PUBLISHED),
        ("lpiss", {"p": 0.5}),
        ("smoothed_l0", {"order": 4}),
        ("lapps", {"epsilon": 0.3}),
        ("lapps", {"alpha": "aic"}),
        ("three_sco", {"alpha": "bic", "n_particles": 8, "patience": 2}),
    ],
)
def test_recovers_positions_and_moments(case, sphere_forward, method, options):
    truth, evoked, cov = case
    stc = getattr(mne_sparse, method)(evoked, sphere_forward, cov, pick_ori="vector", **options)
    assert isinstance(stc, mne.VolVectorSourceEstimate)
    assert_array_equal(stc.vertices[0], truth.vertices[0])
    assert metrics.energy_error(truth, stc, sphere_forward, radius_mm=5).max() < 0.1


@pytest.mark.parametrize("method, limit", [("focuss", 25), ("loreta", 30), ("lasso", 12)])
def test_baselines_peak_near_the_sources(case, sphere_forward, method, limit):
    truth, evoked, cov = case
    table = mne_sparse.fit_sources(evoked, sphere_forward, cov, method=method).to_data_frame()
    true = sphere_forward["src"][0]["rr"][truth.vertices[0]]
    assert metrics.error_distance(true, table[["x_m", "y_m", "z_m"]][:2]) < limit


@pytest.mark.parametrize("method", ALL)
def test_apply_repeats_the_fit(case, sphere_forward, method):
    _, evoked, cov = case
    fit = mne_sparse.fit_sources(evoked, sphere_forward, cov, method=method)
    assert fit.converged and fit.gof > 90
    assert_allclose(fit.apply(evoked).data, fit.stc.data, atol=1e-14)


@pytest.mark.parametrize("method", ALL)
def test_sample_by_sample_equals_single_calls(case, sphere_forward, method):
    evoked, cov = case[1], case[2].copy().as_diag()  # A full one is shrunk to suit the window.
    options = dict(tmax=TIMES[7], pick_ori="vector", full=True)
    function = getattr(mne_sparse, method)
    each = function(evoked, sphere_forward, cov, tmin=TIMES[6], joint=False, **options)
    last = function(evoked, sphere_forward, cov, tmin=TIMES[7], **options)
    assert last.data.any()
    assert_allclose(each.data[..., 1:], last.data, atol=1e-3 * np.abs(last.data).max())


@pytest.mark.parametrize("method", [*PUBLISHED, "focuss", "lasso"])
def test_noise_gives_no_source(sphere_forward, sphere_info, method):
    found = 0
    for seed in range(10):
        truth = simulate_sources(sphere_forward, 0, times=TIMES[: 1 + 19 * (seed % 2)])
        evoked, cov, _ = simulate_evoked(
            truth, sphere_forward, sphere_info, noise_std=1e-6, background=0.5, rng=seed
        )
        found += (
            len(getattr(mne_sparse, method)(evoked, sphere_forward, cov, verbose="error").data) > 0
        )
    assert found <= 1


@pytest.mark.parametrize("method", [*PUBLISHED, "focuss", "lasso"])
def test_a_huge_alpha_gives_an_empty_estimate_and_a_warning(case, sphere_forward, method):
    with (
        pytest.warns(RuntimeWarning, match="explain only 0%"),
        pytest.warns(RuntimeWarning, match="No source"),
    ):
        stc = getattr(mne_sparse, method)(case[1], sphere_forward, case[2], alpha=1e6)
    assert stc.data.shape == (0, len(TIMES))


@pytest.mark.parametrize("n_times", [1, 20])
@pytest.mark.parametrize("site", ["frontal", "anywhere"])
def test_lapps_names_outliers_that_mislead_the_lasso(sphere_forward, sphere_info, site, n_times):
    truth = simulate_sources(sphere_forward, [[-0.04, 0, 0.08]], times=TIMES[:n_times])
    evoked, cov, faulty = simulate_evoked(
        truth, sphere_forward, sphere_info, snr=15, background=0.5, n_outliers=3, outlier_site=site
    )
    fit = mne_sparse.fit_sources(evoked, sphere_forward, cov, method="lapps")
    assert fit.outlier_channels == faulty
    assert metrics.earth_movers_distance(truth, fit.stc, sphere_forward) == 0
    with pytest.warns(RuntimeWarning, match="One channel explains more"):
        plain = mne_sparse.lasso(evoked, sphere_forward, cov)
    assert not metrics.earth_movers_distance(truth, plain, sphere_forward) < 20


def test_lapps_eta_is_the_penalty_that_it_reports(case, sphere_forward):
    def chosen(**options):
        fit = mne_sparse.fit_sources(case[1], sphere_forward, case[2], method="lapps", **options)
        return fit.settings["chosen"]

    assert chosen(alpha=2)["eta"] == pytest.approx(2 * chosen()["eta"])
    assert chosen(eta=3.0)["eta"] == 3


@pytest.mark.parametrize(
    "method", ["lpiss", "smoothed_l0", "lapps", "three_sco", "focuss", "lasso"]
)
def test_too_few_iterations_warn(case, sphere_forward, method):
    options = {} if method == "three_sco" else {"tol": 1e-12}
    with pytest.warns(RuntimeWarning, match="did not converge"):
        getattr(mne_sparse, method)(case[1], sphere_forward, case[2], max_iter=2, **options)


@pytest.mark.parametrize(
    "method, options, message",
    [
        ("lpiss", {"p": 1.5}, "p must be"),
        ("lpiss", {"alpha": "bic"}, "alpha must be"),
        ("smoothed_l0", {"order": 0}, "order must be"),
        ("smoothed_l0", {"cutoff": 1}, "cutoff must be"),
        ("lapps", {"eta": 3, "alpha": 2}, "only one"),
        ("lapps", {"p": 0.3}, "p must be 0.5"),
        ("three_sco", {"inertia": 0.9}, "inertia must be a pair"),
        ("three_sco", {"activation": 1}, "activation must be"),
        ("loreta", {"alpha": "aic"}, "lcurve"),
    ],
)
def test_bad_options_are_named(case, sphere_forward, method, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(mne_sparse, method)(case[1], sphere_forward, case[2], **options)


@pytest.mark.parametrize("method", ALL)
def test_meg_in_a_sphere_has_no_radial_moment(method):
    """A sphere hides radial currents, so they must not soak up noise."""
    info = mne.channels.read_meg_canonical_info("neuromag")
    info = mne.pick_info(info, mne.pick_types(info, meg="mag"))
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    src = mne.setup_volume_source_space(pos=20.0, sphere=(0, 0, 0, 0.075), exclude=25.0)
    forward = mne.make_forward_solution(info, None, src, mne.make_sphere_model((0, 0, 0), None))
    truth = simulate_sources(forward, [[0, 0, 0.06]], orientations=[1, 0, 0])
    evoked, cov, _ = simulate_evoked(truth, forward, info, snr=25)
    stc = getattr(mne_sparse, method)(evoked, forward, cov, pick_ori="vector")
    assert metrics.localization_error(truth, stc, forward) < (30 if method == "loreta" else 1)
    assert np.abs(stc.data).max() < 25e-9


@pytest.mark.parametrize("method", PUBLISHED)
def test_right_visual_response_is_left_occipital(shared, method):
    evoked, forward, cov = shared.sample_case("Right visual", "meg")
    options = {"n_particles": 8, "patience": 2} if method == "three_sco" else {}
    fit = mne_sparse.fit_sources(
        evoked, forward, cov, method=method, tmin=0.08, tmax=0.11, **options
    )
    best = shared.sample_to_mni(fit.to_data_frame()[["x_m", "y_m", "z_m"]].to_numpy()[0])
    assert np.linalg.norm(best - [-13, -96, -10]) < 15  # Where mne.fit_dipole puts it.


@pytest.mark.parametrize("method, loose", [("lpiss", "auto"), ("smoothed_l0", 0.2), ("lapps", 0)])
def test_another_head_than_the_model(arena, method, loose):
    errors = []
    for case in (arena.make_case("two", seed) for seed in range(8)):
        stc = getattr(mne_sparse, method)(case.evoked, case.forward, case.noise_cov, loose=loose)
        errors.append(arena.score(case, stc))
    assert np.median(errors) < 15


@pytest.fixture(scope="module")
def mixed_forward(sphere_info):
    """The template's cortex and a few deep grid points, in a sphere."""
    cortex = mne_sparse.make_template_forward(sphere_info, spacing="ico3")["src"]
    grid = mne.setup_volume_source_space(pos=10.0, sphere=(0, 0.01, 0.05, 0.02), mindist=0)
    grid[0].update(type="vol", coord_frame=cortex[0]["coord_frame"], subject_his_id="fsaverage")
    sphere = mne.make_sphere_model((0, 0.01, 0.045), 0.11)
    return mne.make_forward_solution(sphere_info, None, cortex + grid, sphere)


@pytest.mark.parametrize("method", ALL)
def test_mixed_source_space(mixed_forward, sphere_info, method):
    truth = simulate_sources(mixed_forward, [[0.01, 0.01, 0.05]])
    evoked, cov, _ = simulate_evoked(truth, mixed_forward, sphere_info, snr=50)
    stc = getattr(mne_sparse, method)(evoked, mixed_forward, cov, loose=0.5)
    assert isinstance(stc, mne.MixedSourceEstimate) and len(truth.vertices[2]) == 1
    limit = 1 if method in PUBLISHED else 30
    assert metrics.localization_error(truth, stc, mixed_forward) < limit


@pytest.mark.parametrize("variant", ["refined", "published"])
def test_zone_sbl_says_that_a_mixed_spaces_volume_has_no_zones(mixed_forward, sphere_info, variant):
    truth = simulate_sources(mixed_forward, [[0.01, 0.01, 0.05]])
    evoked, cov, _ = simulate_evoked(truth, mixed_forward, sphere_info, snr=30)
    with pytest.warns(RuntimeWarning, match="volume part of this source space has no zones"):
        mne_sparse.zone_sbl(evoked, mixed_forward, cov, variant=variant)
