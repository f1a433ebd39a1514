"""The result: its estimates in MNE's functions, its table, and other data through it."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_sparse

COLUMNS = """name confidence confidence_error
x_m y_m z_m mni_x mni_y mni_z hemi zone zone_probability atlas peak_time moment_nam
radius_mm extent_mm onset offset kind pair mean_nam stability explained
lobe lobe_probability vertex ori_x ori_y ori_z scanner_x scanner_y scanner_z"""
LOCATIONS = [1500, 4000]


@pytest.fixture(scope="module")
def forwards(sphere_info, sphere_forward):
    surface = mne_sparse.make_template_forward(sphere_info)
    volume = mne_sparse.make_template_forward(sphere_info, spacing=15.0)
    mixed = surface.copy()
    mixed["src"] = surface["src"] + volume["src"]
    for key in ("source_rr", "source_nn"):
        mixed[key] = np.vstack([surface[key], volume[key]])
    mixed["sol"]["data"] = mixed["_orig_sol"] = np.hstack(
        [f["sol"]["data"] for f in (surface, volume)]
    )
    mixed["nsource"], mixed["sol"]["ncol"] = len(mixed["source_rr"]), len(mixed["source_nn"])
    fixed = mne.convert_forward_solution(surface, force_fixed=True)
    return dict(surface=surface, volume=volume, mixed=mixed, fixed=fixed, discrete=sphere_forward)


@pytest.fixture(scope="module")
def case(simulate, sphere_info, forwards):
    evoked, cov, _ = simulate(sphere_info, forwards["surface"], LOCATIONS, snr=30, normal=True)
    return evoked, forwards["surface"], cov


@pytest.fixture(scope="module")
def fit(case):
    return mne_sparse.fit_sources(*case, tmin=0.04, tmax=0.16)


@pytest.fixture(scope="module")
def epochs(case):
    evoked, _, cov = case
    noise = np.sqrt(cov.data[0, 0]) * np.random.default_rng(0).standard_normal(
        (20, *evoked.data.shape)
    )
    return mne.EpochsArray(evoked.data + noise, evoked.info, tmin=evoked.tmin)


@pytest.mark.parametrize(
    ("kind", "prefix"),
    [("surface", ""), ("fixed", ""), ("volume", "Vol"), ("discrete", "Vol"), ("mixed", "Mixed")],
)
def test_forward_times_estimate_plus_residual_is_the_data(
    simulate, sphere_info, forwards, kind, prefix, tmp_path
):
    forward = forwards[kind]
    evoked, cov, _ = simulate(sphere_info, forward, [200, forward["nsource"] - 60], snr=30)
    stc, residual = mne_sparse.robust_l0(
        evoked, forward, cov, pick_ori="vector", full=True, return_residual=True
    )
    assert type(stc) is getattr(mne, f"{prefix}VectorSourceEstimate")
    axes = forward["source_nn"].reshape(forward["nsource"], -1, 3)
    model = forward["sol"]["data"] @ (axes @ stc.data).reshape(-1, len(stc.times))
    assert_allclose(
        model - model.mean(0) + residual.data, evoked.data - evoked.data.mean(0), atol=1e-12
    )
    assert residual.data.std() < 0.2 * evoked.data.std()
    scalar = mne_sparse.robust_l0(evoked, forward, cov)
    assert type(scalar) is getattr(mne, f"{prefix}SourceEstimate")
    assert_allclose(scalar.data.max(1), 20e-9, rtol=0.1)
    scalar.save(tmp_path / "a", ftype="h5")
    assert_allclose(mne.read_source_estimate(next(tmp_path.iterdir())).data, scalar.data)


@pytest.mark.parametrize("loose", [0, 0.2, 1])
@pytest.mark.parametrize("surf_ori", [False, True])
def test_normal_component_keeps_its_sign(case, loose, surf_ori):
    evoked, forward, cov = case
    inverted = mne.combine_evoked([evoked], [-1])
    forward = mne.convert_forward_solution(forward, surf_ori=surf_ori)
    fit = mne_sparse.fit_sources(inverted, forward, cov, loose=loose, pick_ori="normal")
    main = fit.to_data_frame().vertex[:2]
    assert sorted(main) == [4000 - 2562, 1500]
    is_main = np.isin(np.concatenate(fit.stc.vertices), main)
    assert_allclose(fit.stc.data[is_main].min(1), -20e-9, rtol=0.05)
    assert_allclose(fit.to_stc().data, fit.stc.data if loose == 0 else -fit.stc.data, atol=3e-10)


def test_a_fixed_forward_refuses_a_free_fit(case, forwards):
    with pytest.raises(ValueError, match="this one is fixed"):
        mne_sparse.robust_l0(case[0], forwards["fixed"], case[2], loose=1)


def test_a_forward_cut_down_to_a_label(simulate, sphere_info, forwards):
    forward = forwards["surface"]
    evoked, cov, _ = simulate(sphere_info, forward, [4000], snr=30, normal=True)
    label = mne.Label(np.arange(1000, 2000), hemi="rh", subject="fsaverage")
    stc = mne_sparse.robust_l0(
        evoked, mne.forward.restrict_forward_to_label(forward, label), cov, head_error=0
    )
    assert [list(v) for v in stc.vertices] == [[], [4000 - 2562]]


def test_estimates_go_through_mne(fit, case, forwards):
    src, subjects_dir = case[1]["src"], mne_sparse.get_template_subjects_dir()
    full, labels = fit.to_stc(full=True), mne_sparse.read_zones("aparc")
    courses = mne.extract_label_time_course(full, labels, src, mode="mean")
    assert {labels[i].name for i in np.flatnonzero(courses.any(1))} == set(fit.to_data_frame().zone)
    morph = mne.compute_source_morph(
        src, "fsaverage", spacing=5, smooth=2, subjects_dir=subjects_dir
    )
    assert 0 < morph.apply(full).data.any(1).mean() < 0.01
    volume = forwards["volume"]
    image = mne_sparse.robust_l0(case[0], volume, case[2], full=True).as_volume(volume["src"])
    assert 0 < image.get_fdata().any(3).sum() < 5


def test_table(fit, case):
    table = fit.to_data_frame().sort_values("peak_time")
    assert list(table) == COLUMNS.split()
    assert_allclose(table[["x_m", "y_m", "z_m"]], case[1]["source_rr"][LOCATIONS])
    subjects_dir = mne_sparse.get_template_subjects_dir()
    mni = mne.vertex_to_mni([1500, 4000 - 2562], [0, 1], "fsaverage", subjects_dir)
    assert_allclose(table[["mni_x", "mni_y", "mni_z"]], mni, atol=0.01)
    assert list(table.hemi) == ["lh", "rh"] and set(table.atlas) == {"aparc"}
    assert_allclose(table.peak_time, [0.08, 0.12], atol=0.005)
    assert_allclose(table.moment_nam, 20, rtol=0.05)


def test_probability_maps_and_zones_agree(fit):
    table, zones = fit.to_data_frame(), fit.zone_probabilities()
    assert_allclose(fit.probability.data.sum(0), [1, 1])
    labels = {label.name: label for label in mne_sparse.read_zones("aparc")}
    for zone in zones.itertuples():
        assert fit.probability.in_label(labels[zone.zone]).data[
            :, zone.source
        ].sum() == pytest.approx(zone.probability)
    own = zones.merge(table.reset_index(names="source"), on=["source", "zone"])
    assert_allclose(own.probability, table.zone_probability)


def test_dipoles_are_the_vector_estimate(fit, case):
    vectors = fit.to_stc("vector").data
    for dipole in fit.to_dipoles():
        row = np.linalg.norm(case[1]["source_rr"][LOCATIONS] - dipole.pos[0], axis=1).argmin()
        assert_allclose(dipole.amplitude * dipole.ori.T, vectors[row], atol=1e-15)
        assert dipole.gof.max() > 95


def test_an_empty_fit_is_whole(simulate, sphere_info, forwards):
    evoked, cov, _ = simulate(sphere_info, forwards["surface"], [])
    with pytest.warns(RuntimeWarning, match="estimate is empty"):
        fit = mne_sparse.fit_sources(evoked, noise_cov=cov)
    assert fit.stc.data.shape == fit.apply(evoked).data.shape == (0, len(evoked.times))
    assert not fit.to_stc("vector", full=True).data.any() and not fit.probability.data.any()
    assert list(fit.to_data_frame()) == COLUMNS.split() and fit.zone_probabilities().empty
    assert fit.to_dipoles() == [] and "0 sources" in repr(fit)


def test_html_keeps_text_as_text(case):
    evoked = case[0].copy()
    evoked.comment = "<script>1</script>"
    html = mne_sparse.fit_sources(evoked, *case[1:])._repr_html_()
    assert "&lt;script&gt;" in html and "<script>" not in html


def test_apply_is_linear_and_repeats_the_fit(fit, case, epochs):
    applied = fit.apply(case[0]).crop(0.04, 0.16).data
    both = (fit.stc.data != 0).all(0)  # Elsewhere the fit silences a source, and apply does not.
    assert both.sum() > 10
    assert_allclose(applied[:, both], fit.stc.data[:, both], atol=5e-10)
    trials = [stc.data for stc in fit.apply(epochs)]
    assert_allclose(np.mean(trials, 0), fit.apply(epochs.average()).data, atol=1e-18)
    other = epochs.copy().set_eeg_reference(["Cz"]).reorder_channels(epochs.ch_names[::-1])
    assert_allclose(next(fit.apply(other)).data, trials[0], atol=1e-18)
    raw = mne.io.RawArray(np.tile(np.hstack(epochs.get_data()), 15), epochs.info)
    assert_allclose(fit.apply(raw).data, np.tile(np.hstack(trials), 15), atol=1e-18)


def test_epochs_on_disk_are_streamed(fit, epochs, tmp_path):
    epochs.save(tmp_path / "a-epo.fif", fmt="double")
    lazy = mne.read_epochs(tmp_path / "a-epo.fif", preload=False)
    for one, two, loaded in zip(fit.apply(lazy), fit.apply(lazy), fit.apply(epochs), strict=True):
        assert_allclose([one.data, two.data], [loaded.data] * 2, atol=1e-18)
    assert not lazy.preload


def test_apply_refuses_missing_channels(fit, case):
    with pytest.raises(ValueError, match="Cz, which are missing or bad"):
        fit.apply(case[0].copy().drop_channels("Cz"))


def test_epochs_supply_their_covariance(fit, case, epochs):
    own = mne_sparse.fit_sources(epochs, case[1], tmin=0.04, tmax=0.16)
    assert own.settings["noise"] == "trials" and own.settings["nave"] == 20
    assert own.settings["chosen"]["noise_ratio"] == pytest.approx(
        2, abs=0.3
    )  # The average has its own too.
    assert_allclose(own.stc.data, fit.stc.data, atol=2e-9)


def test_conditions_share_sources_and_signs(simulate, sphere_info, case):
    _, forward, cov = case
    first, _, _ = simulate(sphere_info, forward, LOCATIONS[:1], snr=30, seed=1, normal=True)
    second, _, _ = simulate(sphere_info, forward, LOCATIONS, snr=30, seed=2, normal=True)
    second.data *= -0.5
    second.nave *= 4
    fits = mne_sparse.fit_sources([first, second.crop(0)], forward, cov)
    peaks = [fit.stc.copy().crop(0.08, 0.08).data[0, 0] for fit in fits]
    assert_allclose(peaks, [20e-9, -10e-9], rtol=0.05)
    assert np.abs(fits[0].stc.data[1]).max() < 2e-9 and len(fits[1].stc.times) == len(second.times)
    assert fits[0].to_data_frame().zone.equals(fits[1].to_data_frame().zone)


def test_a_solver_of_ones_own(case):
    def two_known(gain, data, *, n_orient, positions):
        assert gain.shape == (63, n_orient * len(positions))
        assert np.std(data[:, :20]) == pytest.approx(1, abs=0.15)
        columns, x = (
            (3 * np.array(LOCATIONS)[:, None] + [0, 1, 2]).ravel(),
            np.zeros((gain.shape[1], data.shape[1])),
        )
        x[columns] = np.linalg.lstsq(gain[:, columns], data)[0]
        return x

    fit = mne_sparse.fit_sources(*case, method=two_known)
    assert_allclose(fit.to_data_frame().moment_nam, 20, rtol=0.05)
    assert fit.probability is None and fit.settings["method"] == "two_known"
    with pytest.raises(ValueError, match="must return an array of shape"):
        mne_sparse.fit_sources(*case, method=lambda gain, data, **_: data)
