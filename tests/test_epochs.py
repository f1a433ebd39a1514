"""The default method on whole epochs, and what its result tells."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import mne_sparse
from mne_sparse import fit_sources
from mne_sparse._solvers.default import config

TIMES = np.arange(-25, 100) / 125
XYZ = ["x_m", "y_m", "z_m"]


@pytest.fixture(scope="module")
def head(sphere_info):
    info = mne.create_info(sphere_info.ch_names, 125, "eeg")
    forward = mne_sparse.make_template_forward(info)
    normals = np.vstack([s["nn"][s["vertno"]] for s in forward["src"]])
    gain = np.einsum("cni,ni->cn", forward["sol"]["data"].reshape(64, -1, 3), normals)
    return info, forward, gain - gain.mean(0)


def bump(centre, width):
    return np.exp(-0.5 * ((TIMES - centre) / width) ** 2)


def nearest(head, mni):
    where = mne.transforms.apply_trans(head[1]["mri_head_t"], np.divide(mni, 1000))
    return np.linalg.norm(head[1]["source_rr"] - where, axis=1).argmin()


def make_epochs(head, response, seed=0, n_trials=30, noise=5e-6):
    """Add brain background below 30 Hz, and a little sensor noise."""
    rng, gain = np.random.default_rng(seed), head[2][:, ::10]
    trials = gain @ rng.standard_normal((n_trials, gain.shape[1], len(TIMES) + 40))
    trials = trials / trials.std() + 0.3 * rng.standard_normal(trials.shape)
    trials = signal.sosfiltfilt(signal.butter(4, 30, fs=125, output="sos"), trials)[..., 20:-20]
    return mne.EpochsArray(noise * trials + response, head[0], tmin=TIMES[0], baseline=(None, 0))


@pytest.fixture(scope="module")
def cascade(head):
    places = [nearest(head, p) for p in [(20, -95, 5), (-45, -20, 50), (35, 40, 30)]]
    waves = np.array([bump(0.1, 0.015), bump(0.3, 0.03), bump(0.55, 0.06)])
    epochs = make_epochs(head, 6e-8 * head[2][:, places] @ waves)
    return epochs, places, fit_sources(epochs, head[1], tmin=0, head_error=0)


def test_sources_come_and_go(head, cascade):
    _, places, fit = cascade
    table = fit.to_data_frame().sort_values("peak_time")
    assert np.linalg.norm(table[XYZ] - head[1]["source_rr"][places], axis=1).max() < 0.008
    peaks, widths = np.array([0.1, 0.3, 0.55]), np.array([0.015, 0.03, 0.06])
    assert (widths < peaks - table.onset).all() and (widths < table.offset - peaks).all()
    assert set(table.kind) == {"point"} and table.pair.isna().all()
    courses, times = fit.get_time_courses()[table.index], fit.stc.times
    for course, source in zip(courses, table.itertuples(), strict=True):
        assert not course[(times < source.onset - 1e-9) | (times > source.offset + 1e-9)].any()
    assert_allclose(table.mean_nam, 1e9 * courses.mean(1))
    assert_allclose(table.mean_nam, 60 * widths * np.sqrt(2 * np.pi) / 0.8, rtol=0.25)


def test_sources_are_silent_far_from_their_peaks(head, cascade):
    """Noise beside a source's tail lengthens it in one recording of five."""
    peaks, widths, beyond = np.array([0.1, 0.3, 0.55]), np.array([0.015, 0.03, 0.06]), []
    response = 6e-8 * head[2][:, cascade[1]] @ bump(peaks[:, None], widths[:, None])
    for seed in range(10):
        fit = fit_sources(make_epochs(head, response, seed), head[1], tmin=0, head_error=0)
        table = fit.to_data_frame()[:3].sort_values("peak_time")
        beyond.append(np.max(np.maximum(peaks - table.onset, table.offset - peaks) - 4 * widths))
    assert np.sum(np.less(beyond, 0.03)) >= 7 and max(beyond) < 0.06


def wrong_rows(head, epochs, place):
    """Return the confidence of the rows that lie far from the only source."""
    table = fit_sources(epochs, tmin=0).to_data_frame()
    gaps = np.linalg.norm(table[XYZ] - head[1]["source_rr"][place], axis=1)
    assert (table.confidence[gaps < 0.02] >= 0.7).any()
    return table.confidence[gaps > 0.03].tolist()


@pytest.mark.parametrize("seed", range(3))
def test_two_swapped_electrodes_are_left_out(head, seed):
    """They lie at the field's extremes, where the response cannot tell that they are wrong."""
    field = head[2][:, place := nearest(head, [(-45, -20, 50), (35, 40, 30), (40, -70, 30)][seed])]
    epochs, pair = make_epochs(head, 0), [field.argmax(), field.argmin()]
    data = epochs.get_data() + 6e-8 * np.outer(field, bump(0.15, 0.025))
    data[:, pair] = data[:, pair[::-1]]
    epochs = mne.EpochsArray(data, epochs.info, tmin=TIMES[0], baseline=(None, 0))
    assert max(wrong_rows(head, epochs, place), default=0) < 0.7


def test_a_weak_source_beside_a_strong_one_may_be_a_burst(head, monkeypatch):
    """Real background has bursts of its size. Without that doubt, it is sure."""
    places = [nearest(head, p) for p in [(-45, -20, 50), (40, -70, 30)]]
    fields = head[2][:, places] / np.linalg.norm(head[2][:, places], axis=0) * [1e-4, 6e-6]
    average = make_epochs(head, fields @ [bump(0.15, 0.025), bump(0.5, 0.1)]).average()
    doubted = max(wrong_rows(head, average, places[0]))
    monkeypatch.setattr(config, "CONFIG", replace(config.CONFIG, burst_variance=1e-3))
    assert doubted < 0.7 <= max(wrong_rows(head, average, places[0]))


def test_explained_is_plain_sensor_variance(cascade):
    epochs, _, fit = cascade
    share = 1 - fit.residual.data.var(0).sum() / epochs.average().crop(0).data.var(0).sum()
    assert fit.explained == pytest.approx(100 * share) and not fit.doubt and not fit.artefacts


def test_there_is_no_cap_of_ten(head):
    places = np.arange(100, 5000, 400)[np.linalg.norm(head[2][:, 100:5000:400], axis=0) > 0]
    waves = [bump(centre, 0.012) for centre in np.linspace(0.04, 0.76, len(places))]
    fields = head[2][:, places] / np.linalg.norm(head[2][:, places], axis=0)
    fit = fit_sources(make_epochs(head, 6e-5 * fields @ waves), head[1], tmin=0, extent=False)
    assert len(fit.to_data_frame()) >= len(places) - 1 > 10


def test_broad_activity_is_a_region_on_the_template(head):
    truth = mne_sparse.simulation.simulate_sources(
        head[1], [head[1]["source_rr"][nearest(head, (-25, -60, 55))]], extent_mm=40
    )
    members = np.r_[truth.vertices[0], 2562 + truth.vertices[1]]
    field = head[2][:, members].sum(1)
    epochs = make_epochs(head, 6e-6 * np.outer(field / field.std(), bump(0.4, 0.1)))
    best = fit_sources(epochs, tmin=0).to_data_frame().iloc[0]
    assert best.kind == "region" and best.extent_mm > 25 and best.hemi == "lh"


def test_mirrored_sources_are_a_pair_and_a_lone_one_is_not(head):
    gain = head[1]["sol"]["data"].reshape(64, -1, 3)
    sides = [gain[:, nearest(head, (x, -22, 8)), 2] for x in (-50, 50)]
    for fields, n_pairs in [(sides, 2), (sides[:1], 0)]:
        epochs = make_epochs(head, 4e-8 * np.outer(sum(fields), bump(0.1, 0.02)))
        table = fit_sources(epochs, tmin=0).to_data_frame().query("confidence > 0.5")
        assert len(table) == len(fields)
        assert_allclose(table.mni_x.abs(), 50, atol=15)
        assert list(table.pair[table.pair.isin(table.index)]) == [1, 0][:n_pairs]


def test_the_medial_wall_takes_strong_evidence_and_gets_a_name(head):
    place = nearest(head, (3, -15, 5))
    field = head[1]["sol"]["data"][:, 3 * place + 2]
    response, options = 6e-8 * np.outer(field, bump(0.1, 0.03)), dict(tmin=0, verbose="error")
    options |= dict(head_error=0, use_normals=False)
    strong, *weak = (
        fit_sources(make_epochs(head, response, seed, noise=noise), **options).to_data_frame()
        for seed, noise in enumerate([1e-8] + [1e-5] * 8)
    )
    assert list(strong.atlas) == ["aparc (nearest)"] and strong.zone.notna().all()
    atlases = [atlas for table in weak for atlas in table.atlas.dropna()]
    assert atlases.count("aparc") > len(atlases) / 2


@pytest.mark.parametrize("as_average", [False, True])
def test_a_blink_is_named_and_is_no_source(head, as_average):
    electrodes = np.array([ch["loc"][:3] for ch in head[1]["info"]["chs"]])
    offsets = electrodes - np.array([[[-0.033, 0.085, 0.0]], [[0.033, 0.085, 0.0]]])
    blink = np.sum(offsets @ [0, 0.7, 0.7] / np.linalg.norm(offsets, axis=2) ** 3, axis=0)
    place = nearest(head, (-45, -20, 50))
    epochs = make_epochs(head, 6e-8 * np.outer(head[2][:, place], bump(0.2, 0.03)))
    for trial, time in zip(
        epochs.get_data(copy=False)[::3], np.linspace(0.45, 0.6, 10), strict=True
    ):
        trial += 1.5e-4 * np.outer(blink / blink.max(), bump(time, 0.05))
    fit = fit_sources(epochs.average() if as_average else epochs, tmin=0)
    sure = fit.to_data_frame().query("confidence >= 0.7")
    assert fit.artefacts == ["blink"] and len(sure) and sure.mni_y.max() < 10


def test_trials_that_vary_along_the_response_do_no_worse_than_their_average(head):
    place = nearest(head, (50, -60, 20))
    response = 2e-7 * np.outer(head[2][:, place], bump(0.2, 0.03))
    sizes = np.random.default_rng(0).exponential(1, (30, 1, 1))
    epochs = make_epochs(head, sizes * response)
    own, average = (
        fit_sources(data, head[1], tmin=0, head_error=0) for data in (epochs, epochs.average())
    )
    assert_array_equal(own.to_data_frame()[XYZ], head[1]["source_rr"][[place]])
    assert own.settings["chosen"]["log_odds"][0] > 0.5 * average.settings["chosen"]["log_odds"][0]


@pytest.mark.filterwarnings("ignore:No source stands out", "ignore:The sources explain only")
@pytest.mark.parametrize("as_average", [False, True])
def test_slow_background_is_no_response(head, as_average):
    alarms = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        walks = head[2][:, rng.choice(5124, 6)] @ rng.laplace(size=(30, 6, len(TIMES))).cumsum(2)
        epochs = make_epochs(head, 3e-6 * walks / walks.std(), seed)
        data = epochs.average() if as_average else epochs
        table = fit_sources(data, head[1], tmin=0, tmax=0.5, extent=False).to_data_frame()
        # An average has no trials to tell drift by, so it keeps the rows, as unsure.
        alarms += (table.confidence >= 0.7 * as_average).any()
    assert alarms <= 1 + as_average


def test_a_fit_that_explains_little_says_so(head, cascade):
    with pytest.warns(RuntimeWarning) as caught:
        fit = fit_sources(make_epochs(head, cascade[0].average().data, noise=1e-6), alpha=1e4)
    assert "explain only 0%" in fit.doubt and "doubtful" in repr(fit)
    assert fit.doubt in [str(warning.message) for warning in caught]


def test_stability_needs_trials_and_finds_clear_sources_again(head, cascade):
    epochs, _, fit = cascade
    assert fit.to_data_frame().stability.isna().all()
    again = fit_sources(epochs, head[1], tmin=0, tmax=0.2, head_error=0, n_resamples=4)
    assert again.to_data_frame().stability[0] == 1
    with pytest.raises(ValueError, match="Pass Epochs"):
        fit_sources(epochs.average(), n_resamples=4)


@pytest.mark.parametrize("name", ["eLORETA", "dSPM"])
def test_linear_methods_are_mnes_own(head, cascade, name):
    epochs = cascade[0].copy().set_eeg_reference(projection=True)
    cov, evoked = mne.compute_covariance(epochs, tmax=0), epochs.average().crop(0.05, 0.15)
    fit = fit_sources(evoked, head[1], cov, method=name.lower(), pick_ori="vector")
    depth = 0.8 if name == "dSPM" else None
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, head[1], cov, 1.0, depth)
    expected = mne.minimum_norm.apply_inverse(evoked, inverse, method=name, pick_ori="vector")
    assert_allclose(fit.stc.data, expected.data, atol=1e-3 * np.abs(expected.data).max())
    peak = np.linalg.norm(expected.data, axis=1).max(1).argmax()
    assert_array_equal(fit.to_data_frame()[XYZ].iloc[0], head[1]["source_rr"][peak])


def test_components_that_ica_removed_are_allowed_for(head):
    place = nearest(head, (-45, -20, 50))
    epochs = make_epochs(head, 6e-8 * np.outer(head[2][:, place], bump(0.2, 0.03)), noise=2e-6)
    removed = np.linalg.qr(head[2][:, [place + 40, 300, 4000]])[0]
    evoked = epochs.apply_function(lambda x: x - removed @ (removed.T @ x), channel_wise=False)
    fit = fit_sources(evoked.average(), head[1], tmin=0, head_error=0)
    assert fit.settings["whitened_rank"] == 60 and any("rank is 60" in x for x in fit.assumptions)
    assert_array_equal(fit.to_data_frame()[XYZ], head[1]["source_rr"][[place]])
    assert fit.to_data_frame().moment_nam[0] == pytest.approx(60, rel=0.1)


def test_fast_unfiltered_data_need_no_covariance(sphere_info, sphere_forward):
    info = mne.create_info(sphere_info.ch_names, 5000, "eeg")
    times = np.arange(-1000, 9000) / 5000
    data = np.outer(sphere_forward["sol"]["data"][:, 2700], np.sin(8 * times) * (times > 0)) * 1e-8
    data += np.random.default_rng(0).normal(0, data.std() / 10**0.25, data.shape)
    stc = mne_sparse.robust_l0(mne.EvokedArray(data, info, times[0]), sphere_forward, tmin=0)
    assert_array_equal(stc.vertices[0], sphere_forward["src"][0]["vertno"][[900]])


@pytest.mark.parametrize(
    ("picks", "rank", "expected"),
    [("grad", None, 70), ("meg", "info", 70), ("meg", None, 70), (None, {"mag": 99}, 303)],
)
def test_meg_ranks_are_mnes(shared, picks, rank, expected):
    from mne_sparse._head.head import Head
    from mne_sparse._prepare.response import read_response
    from mne_sparse._utils.notes import Notes

    evoked, forward, _ = shared.sample_case("Right visual", "meg")
    info = mne.Info(dict(evoked.info.copy(), projs=[]))
    scale = np.where(np.array(info.get_channel_types()) == "mag", 6e-14, 1.5e-12)[:, None]
    raw = mne.io.RawArray(scale * np.random.default_rng(0).standard_normal((305, 600)), info)
    if picks:
        raw = mne.preprocessing.maxwell_filter(raw, origin=(0, 0, 0.04)).pick(picks)
    average = mne.EvokedArray(raw.get_data(), raw.info, -0.3)
    cov = mne.make_ad_hoc_cov(raw.info)
    if not picks:
        expected -= 1  # One gradiometer is bad.
    assert (
        len(
            read_response(
                Head.build(forward, Notes()), [average], cov, Notes(quiet=True), rank=rank
            ).problem.whitener
        )
        == expected
    )


def arena_fit(epochs_arena, scenario, seed):
    case = epochs_arena.make_case(scenario, seed)
    fit = fit_sources(case.epochs, case.forward, tmin=0)
    return fit, epochs_arena.score(case, *epochs_arena.courses(fit.stc, case.forward))


def test_a_frontal_pair_is_no_blink_if_no_trial_has_one(epochs_arena):
    fit, error = arena_fit(epochs_arena, "cascade30", 111)
    assert not fit.artefacts and error < 20


def test_a_wide_disc_is_found_far_above_its_equivalent_dipole(epochs_arena):
    assert arena_fit(epochs_arena, "broad", 101)[1] < 8


@pytest.mark.parametrize("seed", [109, 114])
def test_the_noise_that_a_baseline_correction_adds_is_no_response(epochs_arena, seed):
    case = epochs_arena.make_case("quiet", seed)
    cov = mne.compute_covariance(case.epochs, tmax=0, verbose="error")
    fit = fit_sources(
        case.epochs.average(), case.forward, cov, tmin=0.2, tmax=0.28, verbose="error"
    )
    assert not (fit.to_data_frame().confidence >= 0.7).any()
