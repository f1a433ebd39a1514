"""The loop that every resampling test shares."""

from itertools import count

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from mne_sparse._solvers.kernels.resampling import p_value, resample, sign_patterns


def test_all_signs_give_the_exact_p_value_in_any_batches():
    data = np.random.default_rng(0).normal(0.5, 1, 8)
    exact = stats.permutation_test([data], np.sum, permutation_type="samples").pvalue
    for batch in (1, 7, 1000):
        values = resample(lambda signs: np.abs(signs @ data), sign_patterns(8, 1000), batch)
        assert_allclose(p_value(values[0], values[1:]), exact)


def test_a_decided_test_takes_no_further_draw():
    draws = count()
    values = resample(lambda some: some, draws, 5, is_decided=lambda values: values.max() > 6)
    assert_array_equal(values, np.arange(10))
    assert next(draws) == 10
