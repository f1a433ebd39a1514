"""Models that the user specifies: seeds, and independent components."""

import mne
import numpy as np
import pytest
from labs import TIMES, WAVE, average, cap_names, dipole, eeg_info, noise
from numpy.testing import assert_allclose

from mne_sparse import fit_components, fit_sources, make_template_forward, read_fit
from mne_sparse._head.elsewhere import ocular_fields

NAMES, MNI = cap_names("biosemi32"), ["mni_x", "mni_y", "mni_z"]
LEFT, RIGHT, BACK = (-50, -22, 8), (50, -22, 8), (15, -90, 10)


@pytest.fixture(scope="module")
def tones():
    """Both auditory cortices at once, the right at half the size."""
    return average(eeg_info(NAMES), 2 * dipole(NAMES, LEFT)[0] + dipole(NAMES, RIGHT)[0])


def test_exactly_one_source_at_each_position(tones, tmp_path):
    seeds = np.array([RIGHT, BACK, LEFT])
    *_, fit = fits = [fit_sources(tones, seeds=seeds, tmin=0, rng=rng) for rng in range(3)]
    table, courses = fit.to_data_frame(), np.median([f.get_time_courses() for f in fits], axis=0)
    assert_allclose(table[MNI], [dipole(NAMES, at)[1] for at in (RIGHT, BACK, LEFT)], atol=0.1)
    sizes = np.abs(courses @ WAVE[TIMES >= 0]) / (WAVE @ WAVE)
    assert_allclose(1e9 * sizes, [40, 0, 80], atol=8)
    assert table.confidence[2] > 0.5 > table.confidence[1] and table.radius_mm.isna().all()
    fit.save(tmp_path / "a.h5")
    assert read_fit(tmp_path / "a.h5").settings["seeds"] == [[*RIGHT], [*BACK], [*LEFT]]


def test_the_best_place_in_each_zone_even_in_noise(tones):
    zones = ["superiortemporal-rh", "superiortemporal-lh"]
    table = fit_sources(tones, seeds=zones, tmin=0).to_data_frame()
    assert table.zone.tolist() == zones
    assert np.linalg.norm(table[MNI].to_numpy() - [RIGHT, LEFT], axis=1).max() < 20
    quiet = average(eeg_info(NAMES), np.zeros(32))
    table = fit_sources(quiet, seeds=zones, tmin=0).to_data_frame()
    assert table.zone.tolist() == zones and table.confidence.max() < 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(seeds=[]), "empty"),
        (dict(seeds=[-50, -22, 8]), "list of MNI positions"),
        (dict(seeds=[[-0.05, -0.022, 0.008]]), "metres"),
        (dict(seeds=[[0, 0, 200]]), "from the nearest location"),
        (dict(seeds=[LEFT, LEFT]), "cannot be told apart"),
        (dict(seeds=["insula"]), "Choose from insula-lh, insula-rh"),
        (dict(seeds=[LEFT], method="lpiss"), "default method"),
    ],
)
def test_bad_seeds_are_named(tones, options, message):
    with pytest.raises(ValueError, match=message):
        fit_sources(tones, **options)


def test_each_kind_of_component():
    info, rng = eeg_info(NAMES), np.random.default_rng(0)
    sensors = np.array([ch["loc"][:3] for ch in make_template_forward(info)["info"]["chs"]])
    pair = dipole(NAMES, LEFT)[0] + dipole(NAMES, RIGHT)[0]
    blink = ocular_fields(sensors, np.ones(32, bool))["blink"][0]
    maps = np.array([dipole(NAMES, BACK)[0], pair, blink, np.eye(32)[7], noise(32)]).T
    maps = maps / maps.std(0) + 0.05 * noise(32, 5, seed=1)
    raw = mne.io.RawArray(1e-6 * maps @ rng.laplace(size=(5, 8000)), info).filter(1, None)
    ica = mne.preprocessing.ICA(5, method="infomax", rng=0)
    with pytest.raises(ValueError, match="ica.fit"):
        fit_components(ica)
    table = fit_components(ica.fit(raw))
    order = np.abs(np.corrcoef(maps.T, ica.get_components().T)[:5, 5:]).argmax(1)
    single, both, *rest = (table[table.component == number] for number in order)
    assert [own.kind.iloc[0] for own in rest] == ["eye", "channel", "diffuse"]
    assert len(single) == 1 and np.linalg.norm(single[MNI].to_numpy() - BACK) < 15
    assert both.pair.tolist() == both.index[::-1].tolist() and set(both.hemi) == {"lh", "rh"}
    assert max(single.residual_variance.max(), both.residual_variance.max()) < 3
    assert rest[0][MNI].isna().all(axis=None) and rest[2].residual_variance.min() > 15
