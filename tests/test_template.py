"""The template head, its cache, and the placement of electrodes on it."""

import pickle
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import mne
import nibabel as nib
import numpy as np
import pytest
from labs import noise
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from mne_sparse import fit_sources, get_template_subjects_dir, make_template_forward
from mne_sparse._head import fsaverage
from mne_sparse._head.caps import on_scalp, stack, template_sites
from mne_sparse._head.electrodes import place_electrodes
from mne_sparse._head.fsaverage import load_correction
from mne_sparse._head.geometry import project_on_mesh
from mne_sparse._head.head import Head
from mne_sparse._head.template import (
    MEG_DISPLACEMENT,
    is_corrected,
    is_template_forward,
    template_notes,
)
from mne_sparse._utils.files import cached_folder
from mne_sparse._utils.notes import Notes

CLEAN = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()
OLD = [{"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}.get(name, name) for name in CLEAN]


def named(names, kind="eeg"):
    return mne.create_info(list(names), 250.0, kind)


def with_cap(cap):
    montage = mne.channels.make_standard_montage(cap)
    return named(montage.ch_names).set_montage(montage)


def digitised(scale=1.0, names=CLEAN, fiducials=True, change=lambda xyz: xyz):
    """The template's own sites on a smaller, longer head, measured to 1 mm."""
    points = dict(zip(("lpa", "nasion", "rpa"), fsaverage.fiducials(), strict=True))
    shape = scale * np.array([0.9, 0.98, 0.93])
    error = 1e-3 * np.random.default_rng(0).standard_normal((len(CLEAN), 3))
    positions = change(shape * (on_scalp(stack(template_sites(), CLEAN)) + error))
    marks = {key: shape * points[key] for key in ("nasion", "lpa", "rpa") if fiducials}
    montage = mne.channels.make_dig_montage(
        dict(zip(names, positions, strict=True)),
        **marks,
        coord_frame="unknown" if marks else "head",
    )
    return named(names).set_montage(montage, verbose="error")


def placed(info):
    positions = place_electrodes(info).positions
    return stack(positions, list(positions))


def mm_from_sites(info, sites=CLEAN):
    return 1e3 * np.linalg.norm(placed(info) - on_scalp(stack(template_sites(), sites)), axis=1)


@pytest.fixture(scope="module")
def forward():
    return make_template_forward(named(CLEAN))


@pytest.fixture(scope="module")
def bem():
    model = mne.make_bem_model("fsaverage", ico=None, subjects_dir=get_template_subjects_dir())
    return mne.make_bem_solution(model)


def made_by_mne(points, bem):
    """Return MNE's own forward of 324 sources, at some points of the scalp."""
    info = named(map(str, range(len(points))))
    electrodes = mne.transforms.apply_trans(np.linalg.inv(fsaverage.head_to_mri()), points)
    for channel, position in zip(info["chs"], electrodes, strict=True):
        channel["loc"][:] = [*position, *np.zeros(9)]
    src = mne.setup_source_space("fsaverage", "ico2", "white", get_template_subjects_dir(), False)
    return mne.make_forward_solution(info, "fsaverage", src, bem)


def first_sources(forward):
    return forward["sol"]["data"].reshape(19, 2, -1)[:, :, : 162 * 3].reshape(19, -1)


@pytest.mark.parametrize("spacing", ["ico4", "ico5"])
def test_the_gain_is_that_of_mne_corrected(bem, spacing):
    vertices, triangles = fsaverage.scalp_mesh()
    weights = project_on_mesh(placed(named(CLEAN)), vertices, triangles).toarray()
    direct = load_correction().correct(weights) @ made_by_mne(vertices, bem)["sol"]["data"]
    forward = make_template_forward(named(CLEAN), spacing=spacing)
    assert_allclose(first_sources(forward), direct, atol=1e-4 * np.abs(direct).max())


def test_scalp_potential_peaks_over_a_radial_source(forward):
    gain = forward["sol"]["data"].reshape(19, -1, 3)
    electrodes = np.array([ch["loc"][:3] for ch in forward["info"]["chs"]])
    for row in (CLEAN.index("T7"), CLEAN.index("C4"), CLEAN.index("O1")):
        offsets = electrodes[row] - forward["source_rr"]
        below = np.linalg.norm(offsets, axis=1).argmin()
        assert (gain[:, below] @ offsets[below]).argmax() == row


def test_mark_and_gain_survive_mne(forward, tmp_path):
    mne.write_forward_solution(tmp_path / "a-fwd.fif", forward)
    read = mne.read_forward_solution(tmp_path / "a-fwd.fif")
    assert_allclose(read["sol"]["data"], forward["sol"]["data"], rtol=1e-6)
    fixed = mne.convert_forward_solution(forward, force_fixed=True).pick_channels(["Cz", "Fz"])
    for other in (read, fixed, pickle.loads(pickle.dumps(forward))):
        assert is_template_forward(other)
        assert template_notes(other) == template_notes(forward) != []


def test_a_forward_that_mne_made_on_fsaverage_is_a_template(forward, bem, simulate):
    foreign = made_by_mne(placed(named(CLEAN)), bem)
    evoked, cov, _ = simulate(named(foreign.ch_names), foreign, [100])
    fit = fit_sources(evoked, foreign, cov, subjects_dir=get_template_subjects_dir())
    assert fit.settings["template"] and fit.to_data_frame()["scanner_x"].isna().all()
    ours, theirs = (Head.build(own, Notes(quiet=True)) for own in (forward, foreign))
    assert np.all(np.greater(theirs.displacement, ours.displacement))
    assert_allclose(theirs.field_error(foreign.ch_names), ours.field_error(CLEAN), atol=1e-7)


def head_on(src, trans="fsaverage", **options):
    info = named(CLEAN).set_montage("fsaverage_1005")
    forward = mne.make_forward_solution(info, trans, src, mne.make_sphere_model((0, 0.001, 0.04)))
    return Head.build(forward, Notes(quiet=True), **options)


def test_a_grid_without_a_subject_is_placed_by_the_trans_of_fsaverage():
    src = mne.setup_volume_source_space(pos=20, sphere=(0, -0.02, 0.01, 0.06))
    head = head_on(src)
    assert head.is_template and head.zones.atlas == "aparc (approximate)"
    assert_allclose(head.mni[0], 1e3 * src[0]["rr"][head.space.vertices[0]], atol=1e-3)
    assert not head_on(src, trans=None).is_template


def test_a_scaled_fsaverage_is_a_template(tmp_path):
    slow = shutil.ignore_patterns("*.mgz", "*.xfm")
    shutil.copytree(get_template_subjects_dir() / "fsaverage", tmp_path / "fsaverage", ignore=slow)
    mne.scale_mri("fsaverage", "ann", [0.9, 0.95, 0.88], subjects_dir=tmp_path)
    cortex = mne.setup_source_space("ann", "oct2", subjects_dir=tmp_path, add_dist=False)
    assert head_on(cortex).is_template
    grid = mne.setup_volume_source_space(pos=20, sphere=(0, -0.02, 0.01, 0.06))
    grid[0]["subject_his_id"] = "ann"
    assert head_on(grid, subjects_dir=tmp_path).is_template
    cortex[0]["rr"] += 0.003 * noise(10242, 3)  # a person's own folds
    assert not head_on(cortex).is_template


@pytest.mark.parametrize("subject", ["fsaverage6", "fsaverage5", "bert"])
def test_an_unscaled_copy_is_a_template_by_its_name(subject):
    src = mne.setup_source_space("fsaverage", "ico2", "white", get_template_subjects_dir(), False)
    for part in src:
        part["subject_his_id"] = subject
    assert head_on(src).is_template == (subject == "fsaverage6")


def test_meg_on_the_template_finds_the_hand_area(shared, tmp_path):
    evoked, _, cov = shared.somatosensory_case()
    make_template_forward(evoked.info, spacing="ico3").save(tmp_path / "a-fwd.fif")
    forward = mne.read_forward_solution(tmp_path / "a-fwd.fif")
    fit = fit_sources(evoked, forward, cov, tmin=0.03, tmax=0.046)
    best = fit.to_data_frame().sort_values("moment_nam", key=abs).iloc[-1]
    assert best["zone"] in ("postcentral-lh", "precentral-lh")
    assert fit.settings["template"] and "the fiducials alone" in " ".join(fit.assumptions)
    assert Head.build(forward, Notes(quiet=True)).displacement == MEG_DISPLACEMENT


def test_meg_on_the_template_agrees_with_the_persons_own_head(shared):
    evoked, own, _ = shared.sample_case("Right visual", "meg")
    forward = make_template_forward(evoked.pick("mag").info, spacing="ico3")
    mni = 1e3 * mne.transforms.apply_trans(fsaverage.head_to_mri(), forward["source_rr"])
    distances, nearest = KDTree(shared.sample_to_mni(own["source_rr"])).query(mni)
    ours, theirs = (
        x["sol"]["data"].reshape(evoked.info["nchan"], -1, 3)
        for x in (forward, own.pick_channels(forward.ch_names))
    )
    ours, theirs = ours[:, distances < 4], theirs[:, nearest[distances < 4]]
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.9


def test_other_forwards_are_not_the_template(sphere_forward):
    assert not is_template_forward(sphere_forward)
    assert template_notes(sphere_forward) == []


def test_changing_a_forward_leaves_the_next_alone(forward):
    first = make_template_forward(named(CLEAN))
    first["src"][0]["rr"][:] = first["sol"]["data"][:] = 0
    second = make_template_forward(named(CLEAN[::-1]))
    assert_allclose(second["sol"]["data"][::-1], forward["sol"]["data"])
    assert second["src"][0]["rr"].any()


def test_volume_grid_goes_through_mne(tmp_path):
    forward = make_template_forward(named(CLEAN), spacing=20)
    src = forward["src"]
    data = np.eye(forward["nsource"])[:, [40]]
    image = mne.VolSourceEstimate(data, [src[0]["vertno"]], 0, 1, "fsaverage").as_volume(src)
    peak = mne.transforms.apply_trans(image.affine, np.argwhere(image.get_fdata()[..., 0])[0])
    args = ("fsaverage", forward["mri_head_t"], get_template_subjects_dir())
    assert_allclose(peak, mne.head_to_mni(forward["source_rr"][[40]], *args)[0], atol=0.01)

    stc = mne.VolSourceEstimate(data, [src[0]["vertno"]], 0, 1, "fsaverage")
    fine = stc.as_volume(src, mri_resolution=True)
    values = np.asarray(fine.dataobj)[..., 0]
    brightest = np.unravel_index(values.argmax(), values.shape)
    assert_allclose(mne.transforms.apply_trans(fine.affine, brightest), peak, atol=1)
    atlas = nib.MGHImage(np.where(values > 0.5, 1, 2).astype(np.uint8), fine.affine)
    atlas.to_filename(tmp_path / "atlas.mgz")
    near, far = stc.extract_label_time_course((tmp_path / "atlas.mgz", {"near": 1, "far": 2}), src)
    assert near > 0.5 and far < 0.01


def test_one_vertex_does_not_fill_the_image():
    forward = make_template_forward(named(CLEAN), spacing=20)
    moments = np.zeros((3 * forward["nsource"], 5))
    moments[3 * 40] = 2e-8
    evoked = mne.EvokedArray(forward["sol"]["data"] @ moments, named(CLEAN))
    fit = fit_sources(
        evoked, forward, mne.make_ad_hoc_cov(evoked.info), method=lambda *_, **__: moments
    )
    for pick_ori in (None, "vector"):
        image, full = (fit.to_stc(pick_ori, x).as_volume(forward["src"]) for x in (False, True))
        assert image.get_fdata().any(3).sum() == 1
        assert_allclose(image.get_fdata(), full.get_fdata())


def test_an_empty_estimate_goes_through_as_volume():
    forward = make_template_forward(named(CLEAN), spacing=20)
    noise = 1e-7 * np.random.default_rng(0).standard_normal((19, 100))
    with pytest.warns(RuntimeWarning, match="No source stands out") as caught:
        fit = fit_sources(mne.EvokedArray(noise, named(CLEAN), -0.2), forward, tmin=0.05)
    assert "alpha" not in str(caught[0].message)  # The command has no such option.
    assert not fit.stc.as_volume(forward["src"]).get_fdata().any()


def test_own_fsaverage_and_its_bem(bem, tmp_path):
    with pytest.raises(FileNotFoundError, match="Leave subjects_dir out"):
        make_template_forward(named(CLEAN), subjects_dir=tmp_path)
    shutil.copytree(get_template_subjects_dir() / "fsaverage", tmp_path / "fsaverage")
    doubled = bem.copy()
    doubled["solution"] = 2 * bem["solution"]
    mne.write_bem_solution(tmp_path / "fsaverage/bem/fsaverage-1-1-1-bem-sol.fif", doubled)
    own = make_template_forward(named(CLEAN), spacing="ico3", subjects_dir=tmp_path)
    direct = made_by_mne(placed(named(CLEAN)), bem)["sol"]["data"]
    assert_allclose(first_sources(own), 2 * direct, atol=1e-3 * direct.max())
    assert not is_corrected(own)


@pytest.mark.parametrize(
    "names",
    [
        [f"EEG {name.upper()}-REF" for name in OLD],
        [f"{name}-LE" for name in OLD],
        [name.capitalize().ljust(4, ".") for name in CLEAN],
        [f"EEG {name.lower()} " for name in CLEAN],
        [f"{name}-A1" for name in OLD],
        [f"{name}:M2" for name in CLEAN],
        *([f"{name}-{end}" for name in CLEAN] for end in ("Av12", "AA", "M12", "CMS", "Ohr")),
    ],
)
def test_recorders_names_give_the_clean_forward(forward, names):
    other = make_template_forward(named([*names, "EEG EKG1-REF", "VEOG", "Photic"]))
    assert other.ch_names == names
    assert_array_equal(other["sol"]["data"], forward["sol"]["data"])
    assert "EKG1-REF, VEOG, Photic" in template_notes(other)[0].text
    assert f"{names[7]} as T7" in template_notes(other)[2].text


def test_ears_and_mastoids_lie_low_on_their_own_side():
    a1, a2, m1, m2, t9 = placed(named(["A1", "A2", "M1", "M2", "T9"]))
    assert max(a1[0], m1[0]) < -0.06 and min(a2[0], m2[0]) > 0.06
    assert m1[1] < a1[1] and max(a1[2], m1[2]) < t9[2]


def test_unknown_and_stray_bipolar_channels_are_left_out():
    with pytest.warns(RuntimeWarning) as caught:
        forward = make_template_forward(named([*CLEAN, "X1", "Fp1-F7"]))
    assert forward.ch_names == CLEAN
    assert [str(w.message).split(": ")[-1] for w in caught] == ["Fp1-F7.", "X1."]


def test_bad_channels_block_nothing():
    info = digitised()
    info["chs"][3]["loc"][:3] += 0.2
    with pytest.raises(ValueError, match="far from the scalp: F3"):
        place_electrodes(info)
    info["bads"] = ["F3"]
    dropped = mne.pick_info(info, [i for i in range(19) if i != 3])
    assert_array_equal(np.delete(placed(info), 3, axis=0), placed(dropped))
    twice = named([*CLEAN, "T3"])
    twice["bads"] = ["T3"]
    assert set(CLEAN) <= set(place_electrodes(twice).positions)


def _bipolar_by_mne():
    raw = mne.io.RawArray(np.zeros((19, 2)), named(CLEAN))
    return mne.set_bipolar_reference(raw, CLEAN[:-1], CLEAN[1:], [f"d{i}" for i in range(18)]).info


@pytest.mark.parametrize(
    ("make_info", "message"),
    [
        (lambda: named([*OLD[:9], *map("-".join, pairwise(OLD[8:]))]), "different references"),
        (lambda: named(f"{n}-{'LE' if n < 'O' else 'AVG'}" for n in OLD), "different references"),
        (lambda: named(f"{n}-Lap" for n in OLD), "Laplacian"),
        (lambda: named(f"{s}{n}" for s in "FPH" for n in range(1, 11)), "depth electrodes"),
        (lambda: named(f"{s}{n}" for s in "AB" for n in range(1, 33)), "--montage biosemi64"),
        (_bipolar_by_mne, "bipolar"),
        (lambda: named([*CLEAN, "T3"]), "'T7' and 'T3' both name"),
        (lambda: named([*CLEAN, "EEG FP1-REF"]), "both name the site Fp1"),
        (lambda: named(with_cap("biosemi128").ch_names), "numbers its electrodes.*biosemi128"),
        (lambda: named(with_cap("biosemi256").ch_names), "numbers its electrodes"),
        (lambda: named(f"EEG {i:03}" for i in range(30)), "no position"),
        (lambda: named(CLEAN, "csd"), "CSD"),
        (lambda: named(CLEAN, "mag"), "needs the digitised head"),
        (lambda: named(CLEAN, "misc"), "no good EEG"),
        (lambda: digitised(change=lambda xyz: xyz * [-1, 1, 1]), "contradict"),
        (lambda: digitised(change=lambda xyz: xyz + 0.02 * noise(19, 3)), "contradict"),
        (lambda: digitised(change=lambda xyz: np.roll(xyz, 5, axis=0)), "contradict"),
    ],
)
def test_what_cannot_be_placed_is_refused(make_info, message):
    with pytest.raises(ValueError, match=message):
        make_template_forward(make_info())


@pytest.mark.parametrize("spacing", ["oct6", 0.007, True, np.nan, None])
def test_bad_spacing(spacing):
    with pytest.raises(ValueError, match="spacing must be"):
        make_template_forward(named(CLEAN), spacing=spacing)


@pytest.mark.parametrize("cap", ["fsaverage_1020", "biosemi64", "spherical_1010"])
def test_idealised_caps_go_by_their_names(cap):
    info = with_cap(cap)
    assert_array_equal(placed(info), placed(named(info.ch_names)))


def test_an_extra_electrode_does_not_move_an_idealised_cap():
    info = named([*CLEAN, "Oz"]).set_montage("colin27_1020")
    info.rename_channels({"Oz": "extra"})
    assert_array_equal(placed(info)[:-1], placed(named(CLEAN)))
    assert mm_from_sites(info, [*CLEAN, "Oz"])[-1] < 15


def test_a_numbered_cap_goes_by_its_positions():
    info = with_cap("biosemi128")
    positions = place_electrodes(info).positions
    for number, site in {"A1": "Cz", "A23": "Oz", "C17": "Fpz", "D23": "T7", "B26": "T8"}.items():
        assert np.linalg.norm(positions[number] - template_sites()[site]) < 0.012
    part = mne.pick_info(info, np.arange(0, 128, 3))
    assert_allclose(placed(part), placed(info)[::3], atol=1e-6)


@pytest.mark.parametrize("names", [CLEAN, [f"ch{i}" for i in range(19)]])
@pytest.mark.parametrize("scale", [1, 100, 1000])
def test_digitised_positions_in_any_unit(names, scale):
    assert mm_from_sites(digitised(scale, names)).max() < 5
    assert_allclose(placed(digitised(scale, names)), placed(digitised(1, names)), atol=1e-5)


@pytest.mark.parametrize("placeholder", [np.nan, 0.0, 0.05])
def test_placeholder_positions_give_way_to_names(placeholder):
    info = digitised()
    for channel in info["chs"][:4]:
        channel["loc"][:3] = placeholder
    assert_array_equal(placed(info)[:4], placed(named(CLEAN))[:4])


def test_names_turn_positions_with_other_axes():
    nose_along_x = digitised(fiducials=False, change=lambda xyz: xyz[:, [1, 0, 2]] * [1, -1, 1])
    assert mm_from_sites(nose_along_x).max() < 5


def test_a_measured_shift_is_kept():
    info = digitised()
    info["chs"][CLEAN.index("Cz")]["loc"][1] -= 0.02
    offsets = mm_from_sites(info)
    assert offsets.argmax() == CLEAN.index("Cz") and 16 < offsets.max() < 25


def test_ear_points_that_are_touched_low_move_the_cap_little():
    marks = dict(zip(("lpa", "nasion", "rpa"), fsaverage.fiducials().copy(), strict=True))
    marks["lpa"][2] = marks["rpa"][2] = marks["lpa"][2] - 0.02
    positions = {name: template_sites()[name] for name in CLEAN}
    info = named(CLEAN).set_montage(mne.channels.make_dig_montage(positions, **marks))
    assert mm_from_sites(info).max() < 3


def pitched(degrees):
    turn, centre = Rotation.from_euler("x", degrees, degrees=True), np.array([0, -0.018, 0.008])
    return lambda xyz: turn.apply(xyz - centre) + centre


def test_the_fiducials_tell_that_a_cap_sits_turned():
    true = on_scalp(pitched(20)(stack(template_sites(), CLEAN)))
    marks = dict(zip(("lpa", "nasion", "rpa"), fsaverage.fiducials(), strict=True))
    montage = mne.channels.make_dig_montage(dict(zip(CLEAN, true, strict=True)), **marks)
    assert np.linalg.norm(placed(named(CLEAN).set_montage(montage)) - true, axis=1).max() < 0.005


def test_the_head_frame_stands_in_for_fiducials():
    true = on_scalp(pitched(15)(stack(template_sites(), CLEAN)))
    in_head = mne.transforms.apply_trans(np.linalg.inv(fsaverage.head_to_mri()), true)

    def error(points):
        positions = dict(zip(CLEAN, points, strict=True))
        montage = mne.channels.make_dig_montage(positions, coord_frame="head")
        return placed(named(CLEAN).set_montage(montage, verbose="error")) - true

    assert np.linalg.norm(error(in_head), axis=1).max() < 0.006
    # With another origin or other axes, the names guide the fit.
    assert_allclose(error(in_head - [0, 0, 0.04]), error(true), atol=5e-4)
    assert_allclose(error(in_head[:, [1, 0, 2]] * [1, -1, 1]), error(true), atol=5e-4)


def test_names_overrule_fiducials_that_no_cap_could_have():
    assert mm_from_sites(digitised(change=pitched(50))).max() < 5


def test_real_digitised_positions(shared):
    """They land near where the subject's own MRI puts them, and the MEG is left out."""
    info = mne.io.read_info(shared.HERE / "sample" / "test-ave.fif.gz")
    own = np.array([info["chs"][i]["loc"][:3] for i in mne.pick_types(info, eeg=True, exclude=[])])
    errors = np.linalg.norm(placed(info) - on_scalp(shared.sample_to_mni(own) / 1e3), axis=1)
    # 8 mm without the sites of the cap, and 11 without real heads' proportions as well.
    assert np.median(errors) < 0.0065
    with pytest.warns(RuntimeWarning, match="MEG channels were left out"):
        assert make_template_forward(info)["nchan"] == 60


def test_cache_builds_once_and_heals(tmp_path, monkeypatch):
    monkeypatch.setenv("MNE_SPARSE_CACHE", str(tmp_path / "a é"))
    builds, start = [], threading.Barrier(4)

    def build(folder):
        builds.append(folder)
        (folder / "file").write_text("whole")

    def read(_):
        start.wait()
        return (cached_folder("x", build) / "file").read_text()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(read, range(4))) == ["whole"] * 4
    assert len(builds) == 1
    (cached_folder("x", build) / "file").write_text("cut")
    assert (cached_folder("x", build) / "file").read_text() == "whole"


def test_cache_keeps_nothing_of_a_failed_build(tmp_path, monkeypatch):
    monkeypatch.setenv("MNE_SPARSE_CACHE", str(tmp_path))

    def build(folder):
        (folder / "half").touch()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cached_folder("x", build)
    assert not list(tmp_path.rglob("half"))
    (tmp_path / "file").touch()
    monkeypatch.setenv("MNE_SPARSE_CACHE", str(tmp_path / "file"))
    with pytest.raises(OSError, match="MNE_SPARSE_CACHE"):
        cached_folder("x", build)
