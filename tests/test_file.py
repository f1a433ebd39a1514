"""Saving and reading a fit."""

from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import mne_sparse

VERSION_1 = Path(__file__).parent / "data" / "version-1-fit.h5"


@pytest.fixture(scope="module")
def evoked(simulate, sphere_info):
    evoked, _, _ = simulate(
        sphere_info, mne_sparse.make_template_forward(sphere_info), [1500, 4000]
    )
    evoked.data[5] += 2e-5 * (evoked.times > 0)
    evoked.comment, evoked.nave = "Ångström ≥ 1", 7.5
    return evoked.shift_time(0.0013)


@pytest.mark.filterwarnings(
    "ignore:No source stands out", "ignore:The sources explain only", "ignore:One channel explains"
)
@pytest.mark.parametrize(
    "options",
    [
        dict(baseline=(None, 0)),
        dict(alpha=1e4),
        dict(method="zone_sbl", zones="aparc"),
        dict(method="lpiss", full=True),
    ],
)
def test_round_trip(evoked, options, tmp_path):
    fit, path = mne_sparse.fit_sources(evoked, tmin=0.05, **options), tmp_path / "é 1.H5"
    fit.save(path)
    back = mne_sparse.read_fit(path)
    assert_frame_equal(back.to_data_frame(), fit.to_data_frame())
    assert_frame_equal(back.zone_probabilities(), fit.zone_probabilities())
    for get in (lambda f: f.stc, lambda f: f.residual, lambda f: f.apply(evoked)):
        assert_array_equal(get(back).data, get(fit).data)
        assert_allclose(get(back).times, get(fit).times, atol=1e-12)
    for name in ("gof", "converged", "outlier_channels", "settings", "assumptions"):
        assert getattr(back, name) == getattr(fit, name)
    assert (repr(back), back.residual.nave, back.stc.subject) == (repr(fit), 7.5, "fsaverage")
    assert list(tmp_path.iterdir()) == [path]


def test_meg_round_trip(shared, tmp_path):
    evoked, forward, cov = shared.somatosensory_case()
    fit = mne_sparse.fit_sources(evoked, forward, cov, tmin=0.03, tmax=0.046)
    fit.save(tmp_path / "a.h5")
    assert_array_equal(
        mne_sparse.read_fit(tmp_path / "a.h5").apply(evoked).data, fit.apply(evoked).data
    )


def test_version_1_opens_whole():
    fit = mne_sparse.read_fit(VERSION_1)
    table = fit.to_data_frame().sort_values("peak_time")
    assert list(table.hemi) == ["lh", "rh"] and fit.outlier_channels == ["F5"]
    assert_allclose(table.peak_time, [0.08, 0.12], atol=0.005)
    assert_allclose(table.moment_nam, 20, rtol=0.05)
    assert [list(v) for v in fit.stc.vertices] == [[300], [358]]
    assert_allclose(fit.probability.data.sum(0), 1)
    assert table.zone.notna().all() and fit.settings["method"] == "robust_l0"
    assert np.abs(fit.apply(fit.residual).data).max() < 1e-15
    assert fit.plot().axes


def test_version_1_gains_what_can_be_computed():
    fit = mne_sparse.read_fit(VERSION_1)
    table = fit.to_data_frame()
    assert_allclose(table.mean_nam, 1e9 * fit.get_time_courses().mean(1))
    assert set(table.kind) == {"point"} and table[["onset", "pair"]].isna().all(axis=None)
    assert 80 < fit.explained < 100 and not fit.artefacts


def test_version_2_opens_whole():
    fit, rhythm, group = (
        mne_sparse.read_fit(VERSION_1.with_name(f"version-2-{kind}.h5"))
        for kind in ("fit", "rhythm", "group")
    )
    for result in (fit, rhythm, group):
        assert [list(v) for v in result.stc.vertices] == [[300], []]
        assert_allclose(result.probability.data.sum(), 1)
    (source,) = fit.to_data_frame().itertuples()
    assert source.onset < 0.08 < source.offset and source.moment_nam == pytest.approx(20, rel=0.1)
    assert rhythm.to_data_frame().peak_freq.item() == 10 and rhythm.stc.data.item() > 0
    assert group.subjects == ["a", "b", "c"] and group.conditions == ["tone"]
    assert_allclose(group.time_courses.max(3), 20e-9, rtol=0.1)


@pytest.mark.parametrize("kind", ["fit", "rhythm", "group"])
def test_version_3_opens_whole(kind):
    old, new = (mne_sparse.read_fit(VERSION_1.with_name(f"version-{v}-{kind}.h5")) for v in (2, 3))
    assert_frame_equal(new.to_data_frame(), old.to_data_frame())
    assert_array_equal(new.stc.data, old.stc.data)
    assert_array_equal(new.probability.data, old.probability.data)


def test_version_4_opens_whole():
    old, new = (mne_sparse.read_fit(VERSION_1.with_name(f"version-{v}-fit.h5")) for v in (3, 4))
    table, added = new.to_data_frame(), ["confidence", "confidence_error"]
    assert table.loc[0, added].tolist() == [0.9, 0.03]
    assert old.to_data_frame()["confidence_error"].isna().all()
    assert_frame_equal(table.drop(columns=added), old.to_data_frame().drop(columns=added))
    assert_array_equal(new.stc.data, old.stc.data)


def test_the_templates_volume_names_its_space(tmp_path):
    mne_sparse.read_fit(VERSION_1).to_nifti(tmp_path / "a.nii")
    header = nib.load(tmp_path / "a.nii").header
    assert header.get_value_label("sform_code") == "template"
    assert b"MNI305" in header["descrip"].item()


def test_a_changed_number_is_noticed(tmp_path):
    (path := tmp_path / "a.h5").write_bytes(VERSION_1.with_name("version-3-fit.h5").read_bytes())
    with h5py.File(path, "r+") as file:
        file["sources/0"].attrs["location"] += 1
    with pytest.raises(ValueError, match="truncated or damaged"):
        mne_sparse.read_fit(path)


def test_nothing_is_overwritten_or_half_written(tmp_path, monkeypatch):
    fit, path = mne_sparse.read_fit(VERSION_1), tmp_path / "a.h5"
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fit.save(path)

    def fail(*args, **kwargs):
        raise OSError("disk full")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk full"):
        patch.setattr(h5py.Group, "create_dataset", fail)
        fit.save(path, overwrite=True)
    assert path.read_text() == "mine" and list(tmp_path.iterdir()) == [path]
    fit.save(path, overwrite=True)
    assert mne_sparse.read_fit(path).gof == fit.gof


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_truncated_file(tmp_path, share):
    content = VERSION_1.read_bytes()
    (tmp_path / "a.h5").write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match="truncated or damaged"):
        mne_sparse.read_fit(tmp_path / "a.h5")


def test_foreign_and_newer_files(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n")
    mne_sparse.read_fit(VERSION_1).stc.save(tmp_path / "b", ftype="h5")
    for path in list(tmp_path.iterdir()):
        with pytest.raises(ValueError, match="not an mne-sparse fit"):
            mne_sparse.read_fit(path)
    (tmp_path / "c.h5").write_bytes(VERSION_1.read_bytes())
    with h5py.File(tmp_path / "c.h5", "r+") as file:
        file.attrs["version"] = 99
    with pytest.raises(ValueError, match="version 99.*upgrade"):
        mne_sparse.read_fit(tmp_path / "c.h5")
