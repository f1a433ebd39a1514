"""What the table says of how sure it is, and how that is shown."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from matplotlib.text import Text
from pandas.testing import assert_frame_equal

import mne_sparse
from mne_sparse import simulation
from mne_sparse._solvers.default import config

XYZ, TIMES = ["x_m", "y_m", "z_m"], np.arange(40) / 250


@pytest.fixture(scope="module")
def cortex(sphere_info):
    return mne_sparse.make_template_forward(sphere_info)


def table_of(case, **options):
    fit = mne_sparse.fit_sources(
        case.evoked, case.forward, case.noise_cov, verbose="error", **options
    )
    return fit.to_data_frame()


def test_sure_rows_are_right_and_come_first(arena):
    rows = []
    for case in (arena.make_case(name, seed) for name in ("two", "four") for seed in range(8)):
        table = table_of(case)
        assert (table.confidence >= 0.7).is_monotonic_decreasing
        gaps = np.linalg.norm(table[XYZ].to_numpy()[:, None] - case.centres, axis=2).min(1)
        rows += zip(table.confidence, gaps < 0.02, strict=True)
    confidence, right = np.transpose(rows)
    assert right[confidence >= 0.7].mean() > 0.85 and np.sum(confidence >= 0.7) > 24
    assert abs(np.mean(confidence - right)) < 0.15


def test_calibration_on_sources_from_the_prior(sphere_info, cortex):
    """Dipoles along the normals and discs, too weak to be plain, under the shipped schedule."""
    rows = []
    for seed in range(60):
        size = dict(extent_mm=(0, 8, 0, 17)[seed % 4], times=TIMES, rng=5000 + seed)
        truth = simulation.simulate_sources(cortex, 1, **size)
        evoked, cov, _ = simulation.simulate_evoked(truth, cortex, sphere_info, snr=-9, rng=seed)
        fit = mne_sparse.fit_sources(evoked, cortex, cov, head_error=0, verbose="error")
        pairs = zip(cortex["src"], truth.vertices, strict=True)
        centre = np.vstack([space["rr"][own] for space, own in pairs]).mean(0)
        table = fit.to_data_frame().query("kind != 'widespread'")
        gaps = 1e3 * np.linalg.norm(table[XYZ].to_numpy() - centre, axis=1)
        rows += zip(table.confidence, gaps < 20, gaps <= table.radius_mm, strict=True)
    confidence, right, covered = np.transpose(rows)
    assert len(rows) > 30 and np.sum(confidence < 0.9) > 10
    assert abs(np.mean(confidence - right)) < 0.12 and covered[confidence >= 0.7].mean() > 0.85


def test_the_rng_decides_the_answer(arena):
    case = arena.make_case("four", 0)
    first, again, other = (table_of(case, rng=rng) for rng in (1, 1, 2))
    assert_frame_equal(first, again)
    assert not np.array_equal(first.radius_mm, other.radius_mm)


@pytest.mark.parametrize("rng", range(3))
def test_six_sweeps_do_not_converge(arena, rng):
    case = arena.make_case("two", rng)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        fit = mne_sparse.fit_sources(case.evoked, case.forward, case.noise_cov, max_iter=6, rng=rng)
    assert not fit.converged


def test_chains_run_until_each_confidence_is_precise(arena, monkeypatch):
    case = arena.make_case("four", 1)
    tables = [table_of(case, rng=rng) for rng in range(3)]
    assert max(table.confidence_error.max() for table in tables) <= 0.05
    assert np.ptp([table.confidence.sum() for table in tables]) < 0.5
    monkeypatch.setattr(config, "CONFIG", replace(config.CONFIG, precision=1e-4, most_chains=12))
    with pytest.warns(RuntimeWarning, match="did not converge"):
        fit = mne_sparse.fit_sources(case.evoked, case.forward, case.noise_cov)
    assert fit.settings["chosen"]["n_chains"] == 12


def test_one_patch_on_the_template_seldom_gives_two_sure_rows(sphere_info, cortex):
    counts = []
    for seed in range(20):
        truth = simulation.simulate_sources(cortex, 1, times=TIMES, extent_mm=15, rng=seed)
        evoked, cov, _ = simulation.simulate_evoked(truth, cortex, sphere_info, snr=15, rng=seed)
        table = mne_sparse.fit_sources(evoked, cortex, cov).to_data_frame()
        counts.append(np.sum(table.confidence >= 0.7))
    assert np.mean(np.greater(counts, 1)) <= 0.1 and np.mean(np.equal(counts, 1)) > 0.6


def test_an_empty_table_says_why(sphere_info, sphere_forward):
    noise = 2e-7 * np.random.default_rng(0).standard_normal((64, 40))
    evoked, cov = mne.EvokedArray(noise, sphere_info), mne.make_ad_hoc_cov(sphere_info)
    with pytest.warns(RuntimeWarning, match="signal-to-noise ratio in the window is .* dB. Try"):
        assert mne_sparse.fit_sources(evoked, sphere_forward, cov).to_data_frame().empty


@pytest.mark.filterwarnings("ignore:The sources explain only")
def test_an_empty_table_states_the_sensors_signal_to_noise_ratio(sphere_info, sphere_forward):
    """The noise has four times the variance that the covariance states: 3 to 1 is 5 dB."""
    noise = 4e-7 * np.random.default_rng(0).standard_normal((64, 40))
    evoked, cov = mne.EvokedArray(noise, sphere_info), mne.make_ad_hoc_cov(sphere_info)
    with pytest.warns(RuntimeWarning, match="signal-to-noise ratio in the window is 5 dB"):
        assert mne_sparse.fit_sources(evoked, sphere_forward, cov, alpha=5).to_data_frame().empty


def test_a_figure_marks_unsure_rows(simulate, sphere_info, cortex):
    evoked, cov, _ = simulate(sphere_info, cortex, [1500, 4000])
    fit = mne_sparse.fit_sources(evoked, cortex, cov)
    sure, other = fit._result.sources
    fit = type(fit)(replace(fit._result, sources=(sure, replace(other, confidence=0.4))))
    for layout in ("window", "epoch"):
        figure = fit.plot(layout=layout, show=False)
        texts = [text.get_text() for text in figure.findobj(Text)]
        assert sum("unsure" in text for text in texts) == 1


def test_without_the_head_models_error_strong_data_give_false_sources(arena, monkeypatch):
    cases = [arena.make_case(arena.Scenario(2, snr_db=25), seed) for seed in range(3)]
    with_error = sum(len(table_of(case)) for case in cases)
    off = dict(sensor_error=1e-4, brain_error=1e-4, skull_error=1e-6)
    off |= dict(error_spread=1e-6, misfit_spread=1e-9, most_chains=8)
    monkeypatch.setattr(config, "CONFIG", replace(config.CONFIG, **off).focal())
    assert with_error <= 9 and sum(len(table_of(case)) for case in cases) > with_error + 2
