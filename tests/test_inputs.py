"""The shared core: what must not change the answer, and what must be refused."""

import pickle
from dataclasses import replace

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_sparse
from mne_sparse._head.head import Head
from mne_sparse._prepare.response import read_response
from mne_sparse._utils import memory
from mne_sparse._utils.notes import Notes

LOCATIONS = [700, 1100]


@pytest.fixture(scope="module")
def case(simulate, sphere_info, sphere_forward):
    evoked, cov, _ = simulate(sphere_info, sphere_forward, LOCATIONS)
    return evoked, sphere_forward, cov


def vector(evoked, forward, cov, **options):
    return mne_sparse.robust_l0(evoked, forward, cov, tmin=0.02, pick_ori="vector", **options)


def assert_same(stc, other, tol=1e-2):
    """The same places and moments, but for the chains' Monte Carlo error.

    That can move a source's onset or offset by one sample.
    """
    assert len(stc.vertices[0]) == len(LOCATIONS)
    assert_array_equal(stc.vertices[0], other.vertices[0])
    differs = np.abs(stc.data - other.data).max(1) > tol * np.abs(stc.data).max()
    both_on = stc.data.any(1) & other.data.any(1)
    assert not differs[both_on].any() and differs.sum(1).max() <= 1


def with_matrix(cov, matrix):
    return mne.Covariance(matrix, list(cov.ch_names), [], [], cov["nfree"])


@pytest.mark.parametrize("with_cov", [True, False])
@pytest.mark.parametrize("reference", ["average", "projector", ["Cz"], ["P9", "P10"]])
def test_reference_changes_nothing(case, reference, with_cov):
    evoked, forward, cov = case
    other, change = evoked.copy(), np.eye(len(evoked.ch_names))
    if reference == "projector":
        other.set_eeg_reference(projection=True)
    else:
        other.set_eeg_reference(reference)
        picks = slice(None) if reference == "average" else [*map(evoked.ch_names.index, reference)]
        change -= change[picks].mean(0)
    covs = (cov, with_matrix(cov, change @ cov.data @ change.T)) if with_cov else (None, None)
    assert_same(vector(evoked, forward, covs[0]), vector(other, forward, covs[1]))


def test_channel_order_changes_nothing(case):
    evoked, forward, cov = case
    order = [np.random.default_rng(i).permutation(evoked.ch_names).tolist() for i in range(3)]
    scale = np.linspace(1, 2, len(cov.data))
    cov = with_matrix(cov, cov.data * scale)
    shuffled = (
        evoked.copy().reorder_channels(order[0]),
        mne.pick_channels_forward(forward, order[1], ordered=True),
        mne.pick_channels_cov(cov, order[2], ordered=True),
    )
    assert_same(vector(evoked, forward, cov), vector(*shuffled), 1e-6)


@pytest.mark.parametrize("factor", [2, 4])
def test_oversampling_adds_no_evidence(case, factor):
    evoked, forward, cov = case
    fits = [
        mne_sparse.fit_sources(e, forward, cov, tmin=0.02, tmax=0.18)
        for e in (evoked, evoked.copy().resample(factor * 250))
    ]
    assert_array_equal(fits[0].stc.vertices[0], fits[1].stc.vertices[0])
    plain, dense = fits[0].stc.data, fits[1].stc.data[:, ::factor]
    both = (plain != 0) & (dense != 0)
    # A tail may end a sample or two apart, where it is as small as the noise.
    assert np.sum((plain != 0) ^ (dense != 0)) <= 4
    assert np.abs(plain - dense).max() < 0.15 * np.abs(plain).max()
    assert_allclose(plain[both], dense[both], atol=0.4e-9)
    gain = np.divide(*(fit.settings["chosen"]["log_odds"] for fit in fits[::-1]))
    assert gain.max() < 1.15
    assert gain.min() > 0.85


def test_units_scale_through(case):
    evoked, forward, cov = case
    small = evoked.copy()
    small.data *= 1e-6
    stc = vector(small, forward, with_matrix(cov, 1e-12 * cov.data))
    assert_same(vector(*case), 1e6 * stc)


def test_the_forwards_axes_change_nothing(case):
    evoked, forward, cov = case
    turned, rotation = forward.copy(), mne.transforms.rotation3d(0.3, 1.0, -0.6)
    turned["sol"]["data"] = (forward["sol"]["data"].reshape(64, -1, 3) @ rotation.T).reshape(64, -1)
    turned["source_nn"] = np.tile(rotation, (forward["nsource"], 1))
    assert_same(vector(*case), vector(evoked, turned, cov))


@pytest.mark.parametrize("holder", range(3))
def test_a_bad_channel_is_as_if_dropped(case, holder):
    evoked, forward, cov = (item.copy() for item in case)
    (evoked.info, forward["info"], cov)[holder]["bads"] = ["C3"]
    row = evoked.ch_names.index("C3")
    evoked.data[row] = cov["data"][row] = forward["sol"]["data"][row] = np.nan
    dropped = case[0].copy().drop_channels("C3")
    assert_same(vector(evoked, forward, cov), vector(dropped, *case[1:]))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_lowered_rank_is_found(case, dtype):
    evoked, forward, cov = case
    identity = mne.EvokedArray(np.eye(64), evoked.info.copy())
    identity.info["bads"] = ["C3", "Pz", "F6"]
    mix = identity.interpolate_bads(origin=(0, 0, 0.04)).data
    mixed = mne.EvokedArray(mix @ evoked.data, evoked.info, evoked.tmin, nave=evoked.nave)
    cov = with_matrix(cov, (mix @ cov.data @ mix.T).astype(dtype).astype(float))
    fit = mne_sparse.fit_sources(mixed, forward, cov, pick_ori="vector", tmin=0.02)
    assert fit.settings["whitened_rank"] == 60
    assert_same(vector(*case), fit.stc, 0.1)


def test_a_projector_held_only_by_the_covariance_is_applied(case):
    evoked, forward, cov = case
    evoked = evoked.copy()
    blink = np.exp(-np.arange(64) / 8)[None]
    evoked.data += 1e-4 * blink.T * np.sin(40 * evoked.times)
    data = dict(nrow=1, ncol=64, row_names=None, col_names=evoked.ch_names, data=blink)
    cov = mne.Covariance(cov.data, cov.ch_names, [], [mne.Projection(data=data)], 1000)
    assert_same(vector(*case), vector(evoked, forward, cov), 0.1)


def test_inputs_are_not_modified(case):
    inputs = [item.copy() for item in case]
    inputs[0].info["bads"] = ["Oz"]
    before = pickle.dumps(inputs)
    mne_sparse.fit_sources(*inputs, tmin=0.05).apply(inputs[0])
    mne_sparse.robust_l0(*inputs, return_residual=True)
    assert pickle.dumps(inputs) == before


def test_nave_divides_the_covariance(case):
    evoked, forward, cov = case
    single = evoked.copy()
    single.nave = 1
    assert_same(vector(*case), vector(single, forward, with_matrix(cov, cov.data / evoked.nave)))


def test_meg_and_eeg_are_whitened_together(shared):
    evoked, forward, cov = shared.sample_case("Left visual", "both")
    head = Head.build(forward, Notes())
    whitener = read_response(head, [evoked], cov, Notes(), as_given=True).problem.whitener
    values = np.linalg.eigvalsh(whitener @ cov.data @ whitener.T / evoked.nave)
    assert len(values) == len(evoked.ch_names) - 4
    assert_allclose(values, 1, atol=1e-6)


@pytest.mark.parametrize(("start", "origin"), [(-0.1, "baseline"), (0.0, "data")])
def test_noise_without_a_covariance(case, start, origin):
    evoked, forward, _ = case
    fit = mne_sparse.fit_sources(evoked.copy().crop(start), forward, tmin=0.02)
    assert fit.settings["noise"] == origin
    assert any("No covariance was given" in line for line in fit.assumptions)
    assert_array_equal(fit.stc.vertices[0], forward["src"][0]["vertno"][LOCATIONS])


@pytest.mark.parametrize("start", [-0.1, 0.0])
@pytest.mark.parametrize("volts", [1e-5, 1e-4, 1e-2])
def test_a_loud_electrode_does_not_inflate_the_estimated_noise(case, start, volts):
    evoked, forward = case[0].copy().crop(start), case[1]
    evoked.data[3] += volts * np.sin(50 * evoked.times)
    stc = mne_sparse.robust_l0(evoked, forward, tmin=0.02)
    assert_array_equal(stc.vertices[0], forward["src"][0]["vertno"][LOCATIONS])


def test_baseline_noise_has_the_right_level(simulate, sphere_info, sphere_forward):
    evoked, cov, _ = simulate(sphere_info, sphere_forward, [])
    whitener = read_response(
        Head.build(sphere_forward, Notes()), [evoked], None, Notes(), tmin=0
    ).problem.whitener
    assert 0.7 < np.mean(np.diag(whitener @ cov.data @ whitener.T)) / evoked.nave < 1.4


def set_value(array, index, value):
    array[index] = value


def set_coil(evoked, coil):
    evoked.info["chs"][3]["coil_type"] = coil


FIFF = mne.io.constants.FIFF
DAMAGE = {
    "NaN or infinity in AF7": lambda e, f, c: set_value(e.data, (1, 50), np.nan),
    "NaN or infinity in Fp1": lambda e, f, c: set_value(e.data, (0, 50), np.inf),
    "no channels in common": lambda e, f, c: e.rename_channels(lambda name: f"x{name}"),
    "Too few channels": lambda e, f, c: e.pick(e.ch_names[:5]),
    "bipolar": lambda e, f, c: set_coil(e, FIFF.FIFFV_COIL_EEG_BIPOLAR),
    "current source density": lambda e, f, c: set_coil(e, FIFF.FIFFV_COIL_EEG_CSD),
    "standard error": lambda e, f, c: setattr(e, "kind", "standard_error"),
    "nave is 0": lambda e, f, c: setattr(e, "nave", 0),
    "noise_cov is zero": lambda e, f, c: set_value(c["data"], slice(None), 0),
    "positive semi-definite": lambda e, f, c: set_value(c["data"], (2, 2), -c["data"][0, 0]),
    "noise_cov holds NaN": lambda e, f, c: set_value(c["data"], (2, 2), np.nan),
    "gain of forward": lambda e, f, c: set_value(f["sol"]["data"], (2, 2), np.nan),
    "far from the scalp": lambda e, f, c: set_value(f["info"]["chs"][0]["loc"], 2, 80.0),
    "no position": lambda e, f, c: set_value(f["info"]["chs"][0]["loc"], slice(3), 0),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_damaged_input_is_named(case, message):
    inputs = [item.copy() for item in case]
    DAMAGE[message](*inputs)
    with pytest.raises(ValueError, match=message):
        mne_sparse.robust_l0(*inputs)


@pytest.mark.parametrize("order", [(1, 0, 2), (0, 2, 1), (2, 1, 0)])
@pytest.mark.parametrize("function", [mne_sparse.robust_l0, mne_sparse.fit_sources])
def test_swapped_arguments(case, order, function):
    with pytest.raises(TypeError, match="order of arguments"):
        function(*(case[i] for i in order))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(tmin=80, tmax=120), "empty.*seconds"),
        (dict(tmin=0.1, tmax=0.05), "empty"),
        (dict(tmin=np.nan), "tmin must be"),
        (dict(baseline=(-5, -4)), "fewer than"),
        (dict(alpha=0), "alpha must be"),
        (dict(alpha="sure"), "alpha must be"),
        (dict(loose=1.5), "loose must be"),
        (dict(loose=0.2), "cortical normals"),
        (dict(pick_ori="normal"), "cortical normals"),
        (dict(pick_ori="max"), "pick_ori must be"),
        (dict(max_iter=0), "max_iter must be"),
        (dict(head_error=10), "head_error must be"),
        (dict(rank={"eeg": 3}), "Too few channels"),
        (dict(method="mxne"), "one of"),
    ],
)
def test_bad_option_is_named(case, options, message):
    with pytest.raises(ValueError, match=message):
        mne_sparse.fit_sources(*case, **options)


def test_unknown_option_lists_the_known(case):
    with pytest.raises(TypeError, match="no option maxit.*max_iter"):
        mne_sparse.fit_sources(*case, maxit=3)


def test_ctf_grades_must_match(shared):
    evoked, forward, cov = shared.somatosensory_case()
    for ch in evoked.info["chs"]:
        ch["coil_type"] &= 0xFFFF  # The grade is in the upper bits.
    with pytest.raises(ValueError, match="compensation grade 0 but forward has 3"):
        mne_sparse.robust_l0(evoked, forward, cov)


@pytest.mark.filterwarnings("ignore:The sources explain only")  # As they may after one sweep.
def test_warnings(case):
    evoked, forward, cov = case
    microvolts, grand = evoked.copy(), mne.grand_average([evoked, evoked])
    microvolts.data *= 1e6
    for message, inputs, options in [
        ("µV passed as V", (microvolts, forward), {}),
        (
            "missing from noise_cov: Fp1",
            (evoked, forward, cov.copy().pick_channels(cov.ch_names[1:])),
            {},
        ),
        ("did not converge", case, dict(max_iter=1)),
        ("cut to the data", case, dict(tmax=120)),
        ("grand average", (grand, forward, cov), {}),
    ]:
        with pytest.warns(RuntimeWarning, match=message) as caught:
            mne_sparse.robust_l0(*inputs, **options)
        assert caught[0].filename == __file__


def test_a_request_too_large_for_memory_is_refused(case, monkeypatch):
    evoked, forward, cov = case
    long = mne.EvokedArray(np.tile(evoked.data, 100), evoked.info)
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e8)
    with pytest.raises(MemoryError, match=r"needs about 0\.\d GB.*full=False"):
        mne_sparse.robust_l0(long, forward, cov, full=True, pick_ori="vector")


def test_a_problem_with_another_whitener_has_no_stale_gain(case):
    problem = read_response(Head.build(case[1], Notes()), [case[0]], case[2], Notes()).problem
    gain = problem.gain
    assert replace(problem, sensor_data=2 * problem.sensor_data).gain is gain
    assert_allclose(replace(problem, whitener=2 * problem.whitener).gain, 2 * gain)
