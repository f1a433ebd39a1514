"""Atlases, the zone of each location, MNI coordinates, and zones' time courses."""

import shutil
from dataclasses import replace

import mne
import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_sparse import (
    extract_zone_time_courses,
    get_template_subjects_dir,
    make_template_forward,
    read_zones,
)
from mne_sparse._head.anatomy import mni_positions
from mne_sparse._head.estimates import space_of
from mne_sparse._head.fsaverage import BUNDLED_ATLASES, SCHAEFER
from mne_sparse._head.space import Space
from mne_sparse._head.zones import map_zones


@pytest.fixture(scope="module")
def forward(sphere_info):
    return make_template_forward(sphere_info)


@pytest.fixture(scope="module")
def space(forward):
    return Space.from_forward(forward)


def points(mri_mm, subject="fsaverage"):
    positions = np.array(mri_mm, float) / 1e3
    return Space(
        "volume", subject, [np.arange(len(positions))], positions, 0 * positions, np.eye(4)
    )


def names_at(zones, space, subjects_dir=None):
    zone_map = map_zones(zones, space, subjects_dir)
    return [zone_map.names[zone] if zone >= 0 else None for zone in zone_map.index]


def estimate(rows, kind=mne.SourceEstimate):
    return kind(np.array(list(rows.values()), float), [np.array(list(rows)), []], 0, 1, "fsaverage")


def test_bundled_atlases_name_known_places():
    places = points([(-38, -20, 58), (10, -88, 4), (-50, 20, 12), (0, -60, -48)])
    aparc = ["precentral-lh", "pericalcarine-rh", "parsopercularis-lh", None]
    assert names_at("aparc", places) == aparc
    assert names_at("brodmann_mricron", places)[1] == "Brodmann.17-rh"
    assert len(read_zones()) == 68 and len(read_zones("brodmann_mricron")) == 79


def test_destrieux_and_schaefer_name_known_places():
    places = points([(-36, -24, 50), (12, -80, 6)])
    assert names_at("destrieux", places) == ["S_central-lh", "S_calcarine-rh"]
    for atlas, (parcels, networks) in SCHAEFER.items():
        hand, visual = names_at(atlas, places)
        assert hand.startswith(f"{networks}Networks_LH_SomMot") and hand.endswith("-lh")
        assert visual.startswith(f"{networks}Networks_RH_Vis") and visual.endswith("-rh")
        assert len(read_zones(atlas)) == parcels


@pytest.mark.parametrize("atlas", BUNDLED_ATLASES)
def test_template_folder_has_the_same_atlases(atlas):
    through_mne = read_zones(atlas, subjects_dir=get_template_subjects_dir())
    for label, other in zip(read_zones(atlas), through_mne, strict=True):
        assert label.name == other.name
        assert_array_equal(label.vertices, other.vertices)


def test_changing_labels_leaves_the_atlas_alone():
    read_zones()[0].vertices[:] = 0
    assert read_zones()[0].vertices.any()


def test_real_annots(shared, space):
    where = dict(subject="fsaverage5", subjects_dir=shared.HERE / "atlases")
    pals = read_zones("PALS_B12_Brodmann", **where)
    assert len(pals) == 82 and len(map_zones(pals, space, None).names) == 82
    sides = {label.name: label.pos.mean(axis=0) for label in pals}
    for area in (3, 33):  # one colour in the file's right hemisphere
        mirrored = sides[f"Brodmann.{area}-lh"] * [-1, 1, 1]
        assert np.linalg.norm(sides[f"Brodmann.{area}-rh"] - mirrored) < 0.01
    assert map_zones("PALS_B12_Brodmann", space, where["subjects_dir"]).atlas == "PALS_B12_Brodmann"
    ours, theirs = (np.array(names_at(z, space)) for z in ("aparc", read_zones("aparc", **where)))
    assert np.mean(ours == theirs) > 0.9


def test_unknown_atlases():
    with pytest.raises(ValueError, match="brodmann_mricron.*PALS_B12_Brodmann"):
        read_zones("brodmann")
    with pytest.raises(FileNotFoundError, match="fsaverage/label/lh.HCPMMP1.annot"):
        read_zones("HCPMMP1")
    with pytest.raises(FileNotFoundError, match="bert/label/lh.aparc.annot"):
        read_zones(subject="bert")


def test_rules_for_labels(space):
    first, second = read_zones()[:2]
    with pytest.raises(ValueError, match="'bankssts-lh' and 'part' overlap"):
        map_zones([first, mne.Label(first.vertices[:9], hemi="lh", name="part")], space, None)
    with pytest.raises(ValueError, match="belongs to subject 'bert'.*morph_labels"):
        map_zones([mne.Label([1], hemi="lh", subject="bert")], space, None)
    between = mne.Label([10000], hemi="rh", name="between")
    assert "between" in map_zones([first, between], space, None).notes[0]
    with pytest.raises(ValueError, match="No source lies"):
        map_zones([between], space, None)
    with pytest.raises(TypeError, match="zones must be"):
        map_zones([1, 2], space, None)
    separate = map_zones([first, second], space, None).index
    assert_array_equal(map_zones([first + second], space, None).index, np.minimum(separate, 0))


def test_finer_fsaverage_vertices_get_zones(space):
    finer = replace(space, vertices=[vertices + 20000 for vertices in space.vertices])
    assert names_at(read_zones(), finer) == names_at("aparc", space)


def test_unknown_anatomy_is_nan_with_a_note(sphere_forward, space):
    for unknown, hint in (
        (Space.from_forward(sphere_forward), "no MRI"),
        (replace(space, subject="bert"), "talairach.xfm"),
    ):
        mni, notes = mni_positions(unknown, None)
        zone_map = map_zones(None, unknown, None)
        assert np.isnan(mni).all() and (zone_map.index == -1).all()
        assert hint in notes[0] and hint in zone_map.notes[0]
        with pytest.raises(ValueError, match=hint):
            map_zones("aparc", unknown, None)


def test_anatomy_is_not_laid_on_a_sphere(sphere_forward, tmp_path):
    sphere = Space.from_forward(sphere_forward)
    for zones in (
        read_zones(),
        nib.MGHImage(np.ones((9, 9, 9), np.int32), np.diag([30, 30, 30, 1])),
    ):
        with pytest.raises(ValueError, match="no MRI"):
            map_zones(zones, sphere, None)
    with pytest.raises(FileNotFoundError, match="not a folder"):
        map_zones(None, sphere, tmp_path / "typo")


def test_own_annot_or_else_mni_position(space, tmp_path):
    shutil.copytree(get_template_subjects_dir() / "fsaverage", tmp_path / "bert")
    bert, expected = replace(space, subject="bert"), map_zones("aparc", space, None).index
    assert map_zones(None, bert, tmp_path).atlas == "aparc"
    shutil.rmtree(tmp_path / "bert" / "label")
    zone_map = map_zones(None, bert, tmp_path)
    assert zone_map.atlas == "aparc (approximate)"
    assert_array_equal(zone_map.index[expected >= 0], expected[expected >= 0])


def test_sample_subject(shared):
    """Its visual response is occipital, and its own segmentation is read in its own frame."""
    trans = mne.transforms.invert_transform(mne.read_trans(shared.SAMPLE_TRANS))
    grid = np.mgrid[-60:61:6, -90:61:6, -30:91:6].reshape(3, -1).T
    space = points(grid, "sample")
    mni, _ = mni_positions(space, shared.SUBJECTS_DIR)
    assert_allclose(
        mni, shared.sample_to_mni(mne.transforms.apply_trans(trans, grid / 1e3)), atol=1e-3
    )
    p100 = np.linalg.norm(mni - [-13, -96, -10], axis=1).argmin()
    assert names_at(None, space, shared.SUBJECTS_DIR)[p100] in (
        "lateraloccipital-lh",
        "lingual-lh",
        "pericalcarine-lh",
    )

    aseg = shared.SUBJECTS_DIR / "sample" / "mri" / "aseg.mgz"
    names = np.array(names_at(aseg, space, shared.SUBJECTS_DIR))
    assert np.linalg.norm(mni[names == "Left-Hippocampus"].mean(axis=0) - [-26, -22, -14]) < 8
    with pytest.raises(ValueError, match="not on the MRI of 'fsaverage'"):
        map_zones(aseg, points(grid), None)
    aal = np.array(names_at(shared.HERE / "atlases/mricron/aal.nii.gz", space, shared.SUBJECTS_DIR))
    assert np.linalg.norm(mni[aal == "Heschl_R"].mean(axis=0) - [46, -17, 10]) < 8


def test_label_volume(tmp_path, space):
    values = np.zeros((50, 50, 50), np.int16)
    values[:24], values[27:] = 7, 3  # this image's first axis runs from right to left
    image = nib.Nifti1Image(values, nib.affines.from_matvec(np.diag([-4, 4, 4]), [100, -110, -90]))
    image.set_sform(image.affine, "mni")
    image.to_filename(tmp_path / "sides.nii.gz")
    (tmp_path / "sides.tsv").write_text("index\tname\n3\tleft side\n", encoding="utf-16")
    places = points([(-40, 0, 0), (0, 0, 0), (40, 0, 0), (400, 0, 0)])
    assert names_at(tmp_path / "sides.nii.gz", places) == ["left side", None, "sides.7", None]
    assert set(names_at(image, space)[:2562]) == {"left side", None}
    with pytest.raises(ValueError, match="not a label volume"):
        map_zones(nib.Nifti1Image(values / 2, image.affine), places, None)


def test_the_space_in_a_volumes_header_is_believed():
    """The zones meet at z = 56 mm, which in Talairach space is over 60 mm of MNI's."""
    values = np.ones((91, 109, 91), np.int16)
    values[:, :, 64:] = 2
    image = nib.Nifti1Image(values, nib.affines.from_matvec(2 * np.eye(3), [-90, -126, -71]))
    for frame, zone in dict(aligned="zones.2", mni="zones.2", talairach="zones.1").items():
        image.set_sform(image.affine, frame)
        assert names_at(image, points([(30, 0, 58)])) == [zone]
    image.set_sform(image.affine, "scanner")
    with pytest.raises(ValueError, match="not on the MRI of 'fsaverage'"):
        names_at(image, points([(30, 0, 58)]))


def test_source_spaces_find_their_way_back_to_the_mri(forward, sphere_info):
    for model in (forward, make_template_forward(sphere_info, spacing=20)):
        expected = Space.from_forward(model).mri_positions
        assert_allclose(space_of(model["src"], None).mri_positions, expected, atol=1e-6)


def test_time_courses_are_total_signed_moments(forward):
    zones = read_zones()
    a, b, c = zones[0].vertices[:3]
    d = zones[2].vertices[0]
    rows = dict(sorted({a: [1, -2], b: [2, -4], c: [-1, 2], d: [-5, 0]}.items()))
    stc = estimate(rows)
    expected = np.zeros((68, 2))
    expected[[0, 2]] = [4, -8], [-5, 0]
    full = stc.copy().expand([part["vertno"] for part in forward["src"]])
    for given in ((stc, zones, forward["src"]), (full, "aparc", forward)):
        assert_allclose(extract_zone_time_courses(*given), expected)
    assert not extract_zone_time_courses(0 * stc, zones, forward).any()


def test_time_course_of_a_vector_keeps_its_reversal(forward):
    stc = estimate({0: np.outer([0.6, 0, -0.8], [5, -1])}, mne.VectorSourceEstimate)
    assert_allclose(extract_zone_time_courses(stc, "aparc", forward).sum(axis=0), [5, -1])


def test_time_courses_of_mixed_norm(forward, sphere_info, simulate, space):
    evoked, cov, _ = simulate(sphere_info, forward, [0], snr=30, normal=True)
    evoked.set_eeg_reference(projection=True).crop(0.07, 0.09)
    stc = mne.inverse_sparse.mixed_norm(evoked, forward, cov, 80, loose=0, depth=0.9)
    peaks = np.abs(extract_zone_time_courses(stc, "aparc", forward["src"])).max(axis=1)
    assert peaks.argmax() == map_zones("aparc", space, None).index[0]
    assert 15e-9 < peaks.max() < 25e-9


def test_estimate_of_another_source_space_is_refused(forward):
    with pytest.raises(ValueError, match="vertices that src lacks"):
        extract_zone_time_courses(estimate({9000: [1]}), "aparc", forward)
    stc = mne.SourceEstimate(np.ones((1, 1)), [[0], []], 0, 1, "bert")
    with pytest.raises(ValueError, match="'bert'"):
        extract_zone_time_courses(stc, "aparc", forward)
    with pytest.raises(TypeError, match="src must be"):
        extract_zone_time_courses(stc, forward, read_zones())
