"""Each score on a case worked out by hand."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mne_sparse import metrics


@pytest.fixture(scope="module")
def line():
    """Eleven locations, 10 mm apart."""
    points = np.outer(np.arange(11), [0.01, 0, 0])
    return mne.setup_volume_source_space(pos={"rr": points, "nn": np.tile([0, 0, 1.0], (11, 1))})


def stc(moments):
    data = np.array(list(moments.values()), float)[..., None]
    kind = mne.VolVectorSourceEstimate if data.ndim == 3 else mne.VolSourceEstimate
    return kind(data, [np.array(list(moments), int)], 0, 1)


def test_errors_use_the_strongest_estimate_in_the_ball(line):
    truth, found = stc({1: 4, 9: 2}), stc({1: 1, 2: 0, 3: -3, 5: 9})
    assert_allclose(metrics.localization_error(truth, found, line, radius_mm=25), [20, np.nan])
    assert_allclose(metrics.localization_error(truth, found, line), [40, 40])
    assert_allclose(metrics.energy_error(truth, found, line, radius_mm=25), [0.25, 1])


def test_energy_error_of_vectors_includes_orientation(line):
    truth = stc({1: [3, 4, 0]})
    assert_allclose(metrics.energy_error(truth, stc({1: [3, -4, 0]}), line), [8 / 5])
    assert_allclose(metrics.energy_error(truth, stc({1: -5}), line), [0])


def test_blurring_index(line):
    """Power 4, 1 at 0, 10 mm gives 20 mm²; the five locations in the ball give 200 mm²."""
    truth = stc({5: 1})
    assert_allclose(metrics.blurring_index(truth, stc({5: 2, 6: 1, 9: 1}), line), [0.1**0.5])
    assert_allclose(metrics.blurring_index(truth, truth, line), [0])
    flat = stc({i: 1 + 1e-9 * (i == 5) for i in range(11)})
    assert_allclose(metrics.blurring_index(truth, flat, line), [1])


def test_earth_movers_distance(line):
    """A quarter stays, half moves 20 mm and a quarter 80 mm."""
    truth, found = stc({0: 3, 10: 1}), stc({0: 10, 2: -30})
    assert metrics.earth_movers_distance(truth, found, line) == pytest.approx(30)
    assert np.isnan(metrics.earth_movers_distance(truth, stc({}), line))


def test_error_distance_adds_false_and_missed_sources():
    true, found = np.outer([0, 0.1], [1, 0, 0]), np.outer([0, 0.02], [1, 0, 0])
    assert metrics.error_distance(true, found) == pytest.approx(10 + 80)
    distances = [metrics.error_distance(true, x) for x in (true, true[::-1], found, [])]
    assert metrics.success_rate(distances) == 0.5


def test_kappa_and_coherence():
    assert metrics.kappa(np.diag([2e-9, 1e-9, 0])) == pytest.approx(2 / np.sqrt(5 * 1.25))
    gain = np.eye(300)
    gain[[0, 299], 299] = -3, 4
    assert metrics.coherence(gain) == pytest.approx(0.6)


def test_mismatched_input_is_refused(line, sphere_forward):
    with pytest.raises(ValueError, match="vertices that src lacks"):
        metrics.localization_error(stc({1: 1}), stc({50: 1}), line)
    with pytest.raises(ValueError, match="no source"):
        metrics.earth_movers_distance(stc({}), stc({1: 1}), line)
    with pytest.raises(ValueError, match="different frames"):
        metrics.earth_movers_distance(stc({1: 1}), stc({1: 1}), line, true_src=sphere_forward)
    with pytest.raises(ValueError, match="different samples"):
        metrics.energy_error(stc({1: 1}), mne.VolSourceEstimate(np.ones((1, 2)), [[1]], 0, 1), line)
