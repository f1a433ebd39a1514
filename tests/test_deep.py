"""Sources in the brainstem and the cerebellum, and fields from outside the head."""

import shutil
from dataclasses import replace

import mne
import nibabel as nib
import numpy as np
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import mne_sparse
from mne_sparse._fit.cohort import summarise
from mne_sparse._head.elsewhere import fields_elsewhere
from mne_sparse._head.fsaverage import (
    load_correction,
    scalp_gain,
    scalp_mesh,
    template_subjects_dir,
)
from mne_sparse._head.geometry import project_on_mesh
from mne_sparse._report.describe import describe_response
from mne_sparse._report.methods_text import methods_text
from mne_sparse._report.page import _source_table

MNI, XYZ, ORI = ([form.format(x) for x in "xyz"] for form in ("mni_{}", "{}_m", "ori_{}"))
# Neither is a site of the solver's grid.
BRAINSTEM, CEREBELLUM = (2, -33, -42), (31, -65, -38)
UP, TIMES = np.array([0, 0.6, 0.8]), np.arange(-50, 75) / 250


def wave(peak=0.1):
    return np.exp(-0.5 * ((TIMES - peak) / 0.015) ** 2)


@pytest.fixture(scope="module")
def head(sphere_info):
    """The template under 64 electrodes, which makes fields and noisy trials."""

    class Head:
        forward = mne_sparse.make_template_forward(sphere_info)
        gain, mri_head = forward["sol"]["data"], forward["mri_head_t"]["trans"]
        electrodes = mne.transforms.apply_trans(
            np.linalg.inv(mri_head), [ch["loc"][:3] for ch in forward["info"]["chs"]]
        )

        def field(self, mni):
            weights = project_on_mesh(self.electrodes, *scalp_mesh()).toarray()
            return scalp_gain(load_correction().correct(weights), np.array([mni]) / 1e3) @ UP

        def noise(self, n_times, seed=0):
            rng, gain = np.random.default_rng(seed), self.gain[:, ::37]
            noise = gain @ rng.standard_normal((gain.shape[1], n_times))
            return 1e-6 * (noise / noise.std() + 0.3 * rng.standard_normal(noise.shape))

        def epochs(self, signal):
            trials = self.noise(40 * len(TIMES)).reshape(64, 40, -1).swapaxes(0, 1) + signal
            return mne.EpochsArray(trials, sphere_info, tmin=TIMES[0], baseline=(None, 0))

        def response(self, mni):
            return self.epochs(np.outer(self.field(mni), 50e-9 * wave()))

    return Head()


@pytest.fixture(scope="module")
def fit(head):
    return mne_sparse.fit_sources(head.response(BRAINSTEM).average(), tmin=0, tmax=0.2)


def deep_row(fit):
    table = fit.to_data_frame()
    (number,) = np.flatnonzero(table["kind"] == "deep")
    return table.iloc[number]


def test_the_p14_of_the_median_nerve_is_in_the_brainstem(shared):
    fit = mne_sparse.fit_sources(shared.median_nerve_evoked(), tmin=0.012, tmax=0.016)
    row = deep_row(fit)
    assert row["name"] == "brainstem" and row.confidence > 0.7 and row.explained > 50
    assert np.linalg.norm(row[MNI].to_numpy(float) - [2, -39, -58]) < 20
    assert fit.explained > 75 and not fit.artefacts


@pytest.mark.parametrize(
    ("mni", "name", "hemi"), [(BRAINSTEM, "brainstem", ""), (CEREBELLUM, "right cerebellum", "rh")]
)
def test_a_deep_source_has_a_row_and_no_place_on_the_cortex(head, mni, name, hemi):
    fit = mne_sparse.fit_sources(head.response(mni).average(), tmin=0)
    row = deep_row(fit)
    assert row["name"] == name and (row.hemi == hemi if hemi else np.isnan(row.hemi))
    assert row.confidence > 0.9 and row.confidence_error < 0.05
    assert np.linalg.norm(row[MNI].to_numpy(float) - mni) < 15
    in_head = mne.transforms.apply_trans(head.mri_head, row[MNI].to_numpy(float) / 1e3)
    assert_allclose(row[XYZ].to_numpy(float), in_head, atol=1e-5)
    assert row.onset < 0.08 and abs(row.peak_time - 0.1) < 0.01 and row.offset > 0.12
    assert row.moment_nam == pytest.approx(50 * row.confidence, rel=0.3)
    assert row[ORI].to_numpy(float) @ UP > 0.95
    assert row[["zone", "atlas", "lobe", "vertex", "zone_probability"]].isna().all()
    assert not fit.probability.data[:, row.name].any() and not fit.artefacts


def test_a_deep_source_alone_is_explained_and_is_not_in_the_estimate(fit):
    assert not fit.stc.data.size and fit.explained > 50 and deep_row(fit).explained > 20
    assert not any("No source" in line for line in fit.assumptions)


def test_cortex_stays_cortex_and_a_deep_source_at_another_time_has_its_own_row(head):
    cortical = np.outer(head.gain[:, 4500:4503] @ UP, 30e-9 * wave(0.2))
    alone = mne_sparse.fit_sources(head.epochs(cortical), tmin=0).to_data_frame()
    assert "deep" not in set(alone["kind"]) and alone["vertex"].dtype == int
    epochs = head.epochs(cortical + np.outer(head.field(BRAINSTEM), 50e-9 * wave()))
    fit = mne_sparse.fit_sources(epochs, tmin=0, n_resamples=2)
    deep, cortex = deep_row(fit), fit.to_data_frame().query("peak_time > 0.16").iloc[0]
    assert abs(deep.peak_time - 0.1) < 0.015 and deep.stability > 0 and cortex.stability == 1
    assert np.linalg.norm(cortex[XYZ].to_numpy(float) - head.forward["source_rr"][1500]) < 0.02
    assert fit.apply(epochs.average()).shape[0] == fit.stc.shape[0]


def test_cortex_above_the_cerebellum_is_not_taken_for_it(simulate, sphere_info, head):
    """A chain that reaches the cerebellum while hot must find its way back to the fusiform."""
    evoked, cov, _ = simulate(sphere_info, head.forward, [2000], seed=9)
    for rng in range(3):
        fit = mne_sparse.fit_sources(evoked, head.forward, cov, head_error=0, rng=rng)
        first = fit.to_data_frame().iloc[0]
        assert first["name"] == "fusiform-lh" and first.confidence > 0.7


def test_deep_noise_that_fails_the_test_for_a_response_gives_no_row(head):
    for seed in range(3):
        sizes = np.random.default_rng(seed).standard_normal(40)
        sizes += 0.8 / np.sqrt(40) - sizes.mean()  # Their mean is within chance.
        epochs = head.epochs(sizes[:, None, None] * np.outer(head.field(BRAINSTEM), 3e-7 * wave()))
        with pytest.warns(RuntimeWarning, match="No source stands out"):
            assert mne_sparse.fit_sources(epochs, tmin=0).to_data_frame().empty


def test_the_heart_is_an_artefact(head):
    field = UP @ fields_elsewhere(head.electrodes)["heart"][0]
    signal = np.outer(head.gain[:, 4500:4503] @ UP, 30e-9 * wave(0.2))
    signal += np.outer(field / field.std(), 5e-6 * wave())
    fit = mne_sparse.fit_sources(head.epochs(signal).average(), tmin=0)
    assert fit.artefacts == ["heart"] and "deep" not in set(fit.to_data_frame()["kind"])


def test_a_deep_row_is_saved_whole_and_gives_its_signal(head, fit, tmp_path):
    fit.save(tmp_path / "a-fit.h5")
    read, evoked = mne_sparse.read_fit(tmp_path / "a-fit.h5"), head.response(BRAINSTEM).average()
    assert_frame_equal(read.to_data_frame(), table := fit.to_data_frame())
    assert_allclose(read.get_time_courses(), fit.get_time_courses())
    signals = read.to_channels(evoked)
    assert signals.ch_names == ["0 brainstem"] and not read.apply(evoked).data.size
    assert 1e9 * signals.data.max() == pytest.approx(table["moment_nam"][0], rel=0.1)
    (dipole,) = read.to_dipoles()
    assert_allclose(dipole.pos[0], table[XYZ].iloc[0])
    assert_allclose(1e9 * np.abs(dipole.amplitude).max(), table["moment_nam"][0])
    read.to_nifti(tmp_path / "a.nii")
    assert_allclose(peak_of(tmp_path / "a.nii"), table[MNI].iloc[0], atol=1)
    summary = summarise({"a": read})
    assert not summary.zones["moment_nam"].any() and not summary.maps["a"].any()


def peak_of(path):
    image = nib.load(path)
    voxel = np.unravel_index(np.asarray(image.dataobj).argmax(), image.shape)
    return nib.affines.apply_affine(image.affine, voxel)


def texts(figure):
    return "\n".join(text.get_text() for text in figure.findobj(Text))


def test_a_deep_row_is_shown(fit):
    assert "brainstem (deep)" in describe_response(fit, "", None).headline
    assert "<td>deep</td>" in _source_table(fit.to_data_frame())
    assert "Deep sources were sought" in methods_text(fit)[0]
    for options in ({"layout": "epoch"}, {"layout": "window"}, {"surface": "mri"}):
        shown = texts(fit.plot(show=False, **options))
        assert "0: brainstem" in shown and "\n0\n" in shown and "No source" not in shown
    shown = texts(fit.plot(layout="window", surface="white", show=False))
    assert "Deep, not on the cortex: 0: brainstem" in shown


@pytest.mark.filterwarnings("ignore:The sources explain only")
def test_an_estimate_with_no_table_warns_of_a_deep_source(head):
    evoked = head.response(BRAINSTEM).average()
    with pytest.warns(RuntimeWarning, match="A deep source is not on the cortex"):
        mne_sparse.robust_l0(evoked, head.forward, None, tmin=0)
    with pytest.warns(RuntimeWarning, match="A deep source is not on the cortex"):
        mne_sparse.fit_sources(evoked, tmin=0.1, tmax=0.104, joint=False)


def test_a_deep_row_follows_the_seeds(head):
    evoked = head.response(BRAINSTEM).average()
    table = mne_sparse.fit_sources(evoked, tmin=0, seeds=[[-50, -22, 8]]).to_data_frame()
    assert table["kind"].tolist() == ["point", "deep"]
    assert abs(table["moment_nam"][0]) < 5 and table["moment_nam"][1] > 20


@pytest.mark.filterwarnings("ignore:Independent sensor noise")
def test_a_deep_rhythm_and_seizure(head, sphere_info):
    """The source lies between the coarse grid's sites, so a weak cortical row may be beside it."""
    data = head.noise(20000)
    rhythm = 30e-9 * np.sin(2 * np.pi * 10 * np.arange(10000) / 250)
    data[:, 10000:] += np.outer(head.field(CEREBELLUM), rhythm)
    raw = mne.io.RawArray(data, sphere_info)
    before, during = raw.copy().crop(0, 39), raw.copy().crop(40)
    for fit in (
        mne_sparse.fit_rhythms(during, fmin=8, fmax=13, control=before),
        mne_sparse.fit_seizure(raw, onset=40),
    ):
        table = fit.to_data_frame()
        assert table["name"][0] == "right cerebellum" and table["change_db"][0] > 3
        assert fit.to_channels(during).ch_names[0] == "0 right cerebellum"
        assert (
            table["confidence"][0] > 0.9 and (table["change_db"][1:] < table["change_db"][0]).all()
        )
        assert bool(fit.apply(during).data.size) == bool(fit.stc.data.size) == (len(table) > 1)
        assert "0: right cerebellum" in texts(fit.plot(show=False))


def test_deep_spikes(head, sphere_info):
    data, onsets = head.noise(10000), np.arange(2, 38, 2)
    for onset in onsets:
        data[:, 250 * onset - 75 : 250 * onset + 50] += np.outer(
            head.field(CEREBELLUM), 300e-9 * wave()
        )
    raw = mne.io.RawArray(data, sphere_info).set_annotations(mne.Annotations(onsets, 0, "spike"))
    spikes = mne_sparse.fit_spikes(raw)
    assert spikes.to_data_frame()["name"][0] == "right cerebellum"
    assert "right cerebellum" in texts(spikes.plot(show=False))


def test_the_volume_of_a_scaled_template_is_in_mni_space(head, sphere_info, tmp_path):
    shutil.copytree(template_subjects_dir() / "fsaverage", tmp_path / "fsaverage")
    mne.scale_mri("fsaverage", "ann", 0.9, subjects_dir=tmp_path, labels=False)
    forward = head.forward.copy()
    shift = head.mri_head[:3, 3]
    for part in forward["src"]:
        part["subject_his_id"], part["rr"] = "ann", 0.9 * (part["rr"] - shift) + shift
    forward["source_rr"] = 0.9 * (forward["source_rr"] - shift) + shift
    evoked = head.response(BRAINSTEM).average()
    fit = mne_sparse.fit_sources(evoked, forward, tmin=0, subjects_dir=tmp_path)
    fit.to_nifti(tmp_path / "a.nii")
    mni, place = (deep_row(fit)[names].to_numpy(float) for names in (MNI, XYZ))
    assert_allclose(peak_of(tmp_path / "a.nii"), mni, atol=1)
    assert_allclose(place, mne.transforms.apply_trans(head.mri_head, 0.9e-3 * mni), atol=1e-4)


@pytest.mark.parametrize(
    ("atlas", "doi"),
    [
        ("destrieux", "2010.06.010"),
        ("Schaefer2018_100Parcels_7Networks_order", "bhx179"),
    ],
)
def test_the_methods_cite_the_atlas(fit, atlas, doi):
    result = replace(fit._result, anatomy=replace(fit._result.anatomy, atlas=atlas))
    assert any(doi in line for line in methods_text(type(fit)(result))[1])
