"""The two variants of the papers' methods, and outside solvers, as a user calls them."""

import tracemalloc

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_sparse
from mne_sparse import metrics
from mne_sparse._cli import main
from mne_sparse._report.methods_text import methods_text
from mne_sparse.simulation import simulate_evoked, simulate_sources

POINT_METHODS = ["lpiss", "smoothed_l0", "lapps", "three_sco"]
FIVE = [*POINT_METHODS, "zone_sbl"]
# What keeps a test of the plumbing short.
QUICK = {"three_sco": dict(n_particles=10, patience=2)}


@pytest.fixture(scope="module")
def cortex(sphere_info):
    """1,284 free cortical sources."""
    return mne_sparse.make_template_forward(sphere_info, spacing="ico3")


@pytest.fixture(scope="module")
def case(cortex, sphere_info):
    truth = simulate_sources(cortex, [[-0.05, 0, 0.09]], times=np.arange(12) / 250)
    evoked, cov, _ = simulate_evoked(truth, cortex, sphere_info, snr=50)
    return evoked, cortex, cov


@pytest.fixture(scope="module")
def papers_heads():
    """128 electrodes over about 900 free voxels, and over 1,284 fixed cortical sources."""
    info = mne.create_info(mne.channels.make_standard_montage("biosemi128").ch_names, 250, "eeg")
    info.set_montage("biosemi128")
    sphere = mne.make_sphere_model("auto", "auto", info)
    src = mne.setup_volume_source_space(pos=13.0, sphere=sphere, exclude=25.0)
    cortex = mne_sparse.make_template_forward(info, spacing="ico3")
    fixed = mne.convert_forward_solution(cortex, force_fixed=True)
    return info, mne.make_forward_solution(info, None, src, sphere), fixed


@pytest.mark.parametrize("method", POINT_METHODS)
@pytest.mark.parametrize("seed, snr", [(0, 80), (1, 300)])
def test_published_finds_one_source_without_noise(papers_heads, method, seed, snr):
    info, grid, fixed = papers_heads
    forward = grid if method in ("lpiss", "smoothed_l0") else fixed
    # LPISS penalises x, y and z separately, and may split an oblique dipole among neighbours.
    axis = {"orientations": [0, 1, 0]} if method == "lpiss" else {}
    truth = simulate_sources(forward, 1, rng=seed, **axis)
    evoked, cov, _ = simulate_evoked(truth, forward, info, snr=snr, rng=seed)
    options = dict(method=method, variant="published", pick_ori="vector")
    fit = mne_sparse.fit_sources(evoked, forward, cov, **options)
    assert metrics.localization_error(truth, fit.stc, forward) == 0
    assert metrics.energy_error(truth, fit.stc, forward) < 0.1
    chosen = fit.settings["chosen"]
    assert fit.converged and chosen["n_iter"] == len(chosen["objective"]) > 1
    assert chosen["objective"][-1] <= chosen["objective"][1]


def test_published_lpiss_peaks_at_most_a_voxel_from_an_oblique_dipole(papers_heads):
    info, grid, _ = papers_heads
    errors = []
    for seed in range(6):
        truth = simulate_sources(grid, 1, rng=seed)
        evoked, cov, _ = simulate_evoked(truth, grid, info, snr=80, rng=seed)
        stc = mne_sparse.lpiss(evoked, grid, cov, variant="published", verbose="error")
        errors += list(metrics.localization_error(truth, stc, grid))
    assert np.median(errors) == 0 and max(errors) < 13.1


def test_published_zone_sbl_finds_a_uniform_zone_of_aparc_by_default(cortex, sphere_info):
    (zone,) = (x for x in mne_sparse.read_zones("aparc") if x.name == "precentral-lh")
    left = cortex["src"][0]
    points = left["rr"][np.intersect1d(left["vertno"], zone.vertices)]
    truth = simulate_sources(cortex, points, amplitude=1e-9, orientations=[1, 2, -2])
    evoked, cov, _ = simulate_evoked(truth, cortex, sphere_info, snr=140)
    for options in ({"variant": "published"}, {"basis": "cartesian"}):
        fit = mne_sparse.fit_sources(
            evoked, cortex, cov, method="zone_sbl", pick_ori="vector", **options
        )
        assert list(fit.to_data_frame()["zone"]) == [zone.name]
        assert_allclose(fit.stc.data, truth.data, atol=2e-11)


@pytest.mark.parametrize("variant", ["published", "refined"])
@pytest.mark.parametrize("method", FIVE)
def test_every_output_says_what_ran(case, method, variant, tmp_path):
    options = dict(method=method, variant=variant, verbose="error", **QUICK.get(method, {}))
    fit = mne_sparse.fit_sources(*case, **options)
    fit.save(tmp_path / "a-fit.h5")
    settings = mne_sparse.read_fit(tmp_path / "a-fit.h5").settings
    assert settings == fit.settings and settings["variant"] == variant
    assert ("this package's" in settings["algorithm"]) == (variant == "refined")
    assert ("as published" in settings["algorithm"]) == (variant == "published")
    assert any(settings["algorithm"] in line for line in fit.assumptions)
    assert settings["chosen"]["n_iter"] == len(settings["chosen"]["objective"]) > 0
    assert isinstance(settings["max_iter"], int)
    assert_allclose(fit.apply(case[0]).data, fit.stc.data, atol=1e-14)


def test_published_sample_by_sample_equals_single_calls(case):
    options = dict(method="lapps", variant="published", tmax=6 / 250, pick_ori="vector", full=True)
    each = mne_sparse.fit_sources(*case, tmin=5 / 250, joint=False, **options)
    last = mne_sparse.fit_sources(*case, tmin=6 / 250, **options)
    assert last.stc.data.any()
    assert_allclose(each.stc.data[..., 1:], last.stc.data, atol=1e-14)
    assert each.settings["chosen"]["n_iter"][1] == last.settings["chosen"]["n_iter"]


@pytest.mark.parametrize("method", FIVE)
def test_published_never_reports_noise_in_silence(cortex, sphere_info, method):
    evoked, cov, _ = simulate_evoked(
        simulate_sources(cortex, 0), cortex, sphere_info, noise_std=1e-6
    )
    options = dict(method=method, variant="published", max_iter=30, **QUICK.get(method, {}))
    with pytest.warns(RuntimeWarning) as caught:
        mne_sparse.fit_sources(evoked, cortex, cov, **options)
    starts = ("No source stands out", "No location explains more")
    assert any(str(warning.message).startswith(starts) for warning in caught)


def test_published_smoothed_l0_warns_of_noise(cortex, sphere_info):
    evoked, cov, _ = simulate_evoked(simulate_sources(cortex, 1), cortex, sphere_info, snr=20)
    options = dict(method="smoothed_l0", variant="published", max_iter=5)
    with pytest.warns(RuntimeWarning) as caught:
        mne_sparse.fit_sources(evoked, cortex, cov, **options)
    assert any("published for data without noise" in str(x.message) for x in caught)


def test_published_lapps_ignores_outliers_and_the_reference(cortex, sphere_info):
    forward = mne.convert_forward_solution(cortex, force_fixed=True)
    truth = simulate_sources(forward, [[-0.05, 0, 0.09]])
    evoked, cov, _ = simulate_evoked(truth, forward, sphere_info, snr=20, n_outliers=3)
    with pytest.warns(RuntimeWarning, match="explain only"):  # It does not name the outliers.
        stc = mne_sparse.lapps(evoked, forward, cov, variant="published")
    assert metrics.localization_error(truth, stc, forward) == 0
    evoked.data -= evoked.data[7]
    other = mne_sparse.lapps(evoked, forward, cov, variant="published", verbose="error")
    assert_allclose(other.data, stc.data, rtol=1e-6)


@pytest.mark.parametrize(
    "method, options, message",
    [
        ("lpiss", {"variant": "paper"}, "variant must be 'refined' or 'published'"),
        ("smoothed_l0", {"variant": "published", "penalty": 2.0, "alpha": 2}, "only one"),
        ("lapps", {"variant": "published", "steps": (2, 1)}, "steps must be a pair"),
        ("zone_sbl", {"variant": "published", "basis": "svd"}, "does not apply"),
    ],
)
def test_options_that_do_not_fit_the_variant_are_refused(case, method, options, message):
    with pytest.raises(ValueError, match=message):
        getattr(mne_sparse, method)(*case, **options)


@pytest.mark.parametrize("method", ["lpiss", "lapps"])
def test_published_right_visual_response_is_left_occipital(shared, method):
    case = shared.sample_case("Right visual", "meg")
    options = dict(method=method, variant="published", tmin=0.08, tmax=0.11, verbose="error")
    table = mne_sparse.fit_sources(*case, **options).to_data_frame()
    best = shared.sample_to_mni(table[["x_m", "y_m", "z_m"]].to_numpy()[0])
    assert np.linalg.norm(best - [-13, -96, -10]) < 20  # Where mne.fit_dipole puts it.


def test_memory_is_linear_in_samples(cortex, sphere_info):
    peaks = []
    for n_times in (1000, 10_000):
        truth = simulate_sources(cortex, 1, times=np.arange(n_times) / 250)
        evoked, cov, _ = simulate_evoked(truth, cortex, sphere_info)
        tracemalloc.start()
        mne_sparse.lpiss(evoked, cortex, cov)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 12 * peaks[0]


def test_outside_solver_gets_the_mesh_and_names_a_channel(case):
    evoked, forward, cov = case
    evoked, seen = evoked.copy(), {}
    evoked.data[9] += 1e-3

    def solver(gain, data, *, n_orient, positions, mesh, whitener):
        seen.update(mesh=mesh, positions=positions)
        fields = whitener / np.linalg.norm(whitener, axis=0)
        loudest = np.linalg.norm(fields.T @ data, axis=1).argmax()
        moments = np.zeros((gain.shape[1], data.shape[1]))
        moments[0] = 1e-9
        return dict(moments=moments, outliers=[loudest], converged=False, n_iter=7)

    with pytest.warns(RuntimeWarning) as caught:
        fit = mne_sparse.fit_sources(evoked, forward, cov, method=solver)
    assert any("did not converge" in str(warning.message) for warning in caught)
    assert fit.outlier_channels == [evoked.ch_names[9]] and not fit.converged
    assert fit.settings["chosen"] == {"n_iter": 7}
    edges, normals = seen["mesh"]
    assert edges.shape == (3 * 1284 - 12, 2) and normals.shape == (1284, 3)
    assert np.linalg.norm(np.diff(seen["positions"][edges], axis=1), axis=2).max() < 0.03


@pytest.mark.parametrize(
    "extra, message",
    [({"outliers": [64]}, "from 0 to 63"), ({"outliers": ["Cz"]}, "indices"), ({"bad": 1}, "key")],
)
def test_outside_solvers_report_is_checked(case, extra, message):
    def solver(gain, data, **given):
        assert set(given) == {"n_orient", "positions"}
        return {"moments": np.zeros((gain.shape[1], data.shape[1])), **extra}

    with pytest.raises(ValueError, match=message):
        mne_sparse.fit_sources(*case, method=solver)


def test_variant_reaches_the_command_lines_fit_and_report(case, tmp_path, capsys):
    evoked, forward, cov = case
    evoked.save(tmp_path / "a-ave.fif")
    cov.save(tmp_path / "a-cov.fif")
    forward.save(tmp_path / "a-fwd.fif")
    command = ["fit", str(tmp_path / "a-ave.fif"), "--out", str(tmp_path / "out"), "--tmin", "0"]
    command += ["--cov", str(tmp_path / "a-cov.fif"), "--forward", str(tmp_path / "a-fwd.fif")]
    command += ["--variant", "published"]
    assert main(command) != 0 and "Give --method" in capsys.readouterr().err
    assert main([*command, "--method", "lapps"]) == 0
    (saved,) = tmp_path.glob("out/**/*-fit.h5")
    fit = mne_sparse.read_fit(saved)
    assert fit.settings["variant"] == "published"
    assert "found by LAPPS as published" in methods_text(fit)[0]


@pytest.mark.parametrize("verbose", ["info", "warning"])
def test_a_long_run_shows_its_progress_unless_silenced(case, monkeypatch, capsys, verbose):
    monkeypatch.setattr("mne_sparse._utils.progress.PATIENCE", 0)
    mne_sparse.lapps(*case, variant="published", verbose=verbose)
    assert ("Iterations" in capsys.readouterr().err) == (verbose == "info")
