"""Permutation tests of linear models over subjects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from mne_sparse._stats.linear_model import contrast_table, model_table

TIMES, ONE = np.arange(8) / 100, np.zeros(1)
ABSENT = ["NaN", "NA", "N/A ", "?", "None", "unknown"]


def people(n_first, n_second, seed=0):
    group = np.repeat(["a", "b"], [n_first, n_second])
    age = np.random.default_rng(seed).normal(40, 10, len(group)) + 15 * (group == "a")
    return pd.DataFrame({"group": group, "age": age})


def test_p_values_are_those_of_all_signs_and_all_splits():
    values = np.random.default_rng(0).standard_normal(9) + 3 * (np.arange(9) < 4)
    names, effects = list(range(9)), values[:, None, None]
    flips = stats.permutation_test([values], np.mean, permutation_type="samples")
    assert contrast_table(effects, ONE, names, None).p_value[0] == pytest.approx(flips.pvalue)
    splits = stats.permutation_test(
        [values[:4], values[4:]],
        lambda a, b: abs(stats.ttest_ind(a, b, equal_var=False).statistic),
        alternative="greater",
    )
    between = contrast_table(effects, ONE, names, {i: i >= 4 for i in names})
    assert splits.pvalue - 1e-12 <= between.p_value[0] < 0.05


def test_estimates_are_differences_and_slopes():
    data, rng = people(7, 12), np.random.default_rng(0)
    is_a, values = (data.group == "a").to_numpy(), 0.01 * rng.standard_normal((19, 2, 2, 8))
    values[:, :, 1] += (3 * is_a + 0.5 * data.age.to_numpy())[:, None, None]
    values[:, :, 1] += np.outer(np.where(is_a, 6, 2), [0.5, -0.5])[..., None]
    table = model_table(values, TIMES, list(data.index), "condition * group + age", data)
    best = table.groupby("term").first().loc[["condition", "group", "age", "condition:group"]]
    assert_allclose(best.estimate, [4, 3, 0.5, 4], atol=0.02)
    assert_array_equal(best[["source", "tmin", "tmax"]], [[1, 0, 0.07]] * 4)
    assert best.p_value.max() < 0.01


def test_three_levels_in_any_order():
    values = np.random.default_rng(0).standard_normal((12, 3, 1, 1))
    values[:4, 2] += 9
    tables = [
        model_table(
            values[:, order], ONE, list(range(12)), "condition * C(site)", pd.DataFrame({"site": s})
        )
        for order, s in [([0, 1, 2], np.repeat([1, 2, 3], 4)), ([2, 0, 1], np.repeat([2, 3, 1], 4))]
    ]
    assert_allclose(tables[0].p_value, tables[1].p_value, atol=0.015)
    assert tables[0].p_value.max() < 0.05 and tables[0].estimate.isna().all()


def test_five_noisy_people_against_fifteen_quiet_ones():
    """Both have the same effect. Permuting the labels alone gives 11 to 17% false alarms."""
    rng, names = np.random.default_rng(0), list(range(20))
    noise = rng.standard_normal((200, 20, 2, 8)).cumsum(3)
    noise[:, :5] *= 3
    groups = {i: i < 5 for i in names}
    p_values = [contrast_table(5 + x, TIMES, names, groups).p_value.min() for x in noise]
    assert np.mean(np.less(p_values, 0.05)) <= 0.075


@pytest.mark.parametrize(("each", "least"), [(2, 1 / 3), (3, 1 / 10)])
def test_p_values_between_small_groups_are_attainable(each, least):
    names = list(range(2 * each))
    effects = np.random.default_rng(0).standard_normal((2 * each, 1, 8))
    effects[:each] += 100
    with pytest.warns(RuntimeWarning, match=f"cannot give less than p = {least:.3g}"):
        table = contrast_table(effects, TIMES, names, {i: i < each for i in names})
    assert table.p_value.min() == pytest.approx(least)
    with pytest.warns(RuntimeWarning, match="cannot give less"):
        table = model_table(effects[:, None], TIMES, names, "group + age", people(each, each))
    assert table.query("term == 'group'").p_value.min() >= least


def test_numeric_labels_are_sorted_as_numbers_and_clusters_never_join_sources():
    effects, names = np.random.default_rng(0).standard_normal((8, 2, 8)), list(range(8))
    effects[:4] += 100
    table = contrast_table(effects, TIMES, names, {i: 5 if i < 4 else 10 for i in names})
    assert_allclose(table.estimate, 100, atol=1)
    assert_array_equal(table.sort_values("source").iloc[:, :3], [[0, 0, 0.07], [1, 0, 0.07]])


@pytest.mark.parametrize("label", [None, np.nan, pd.NA, "n/a"])
def test_missing_group_labels(label):
    groups = dict(enumerate(["a"] * 4 + [label] * 4))
    with pytest.raises(ValueError, match="no label for subjects 4, 5, 6, 7"):
        contrast_table(np.ones((8, 1, 8)), TIMES, list(groups), groups)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("group + sex", {}, "no column sex"),
        ("age", {"age": 30}, "age is constant"),
        ("age", {"age": [np.nan, *range(7)]}, "no age for subjects 0"),
        ("group", {"group": [*"aaaabbbc"]}, "at least two subjects"),
        ("group + age", {"age": [1] * 4 + [2] * 4}, "cannot be told apart"),
        ("group:age", {}, "needs age beside it"),
        ("y ~ group", {}, "right-hand side"),
        ("group +* age", {}, "cannot be read"),
        ("1", {}, "no term"),
        ("poly(age, 7)", {}, "too few for any p-value"),
        ("condition", {}, "only one condition"),
        ("condition", {"condition": [*"aabbaabb"]}, "column of that name"),
        *[("group", {"group": [*"aaabbb", w, w]}, "no group for subjects 6, 7") for w in ABSENT],
        ("age", {"age": [*"2345678", "89+"]}, r"7 has '89\+'"),
        ("sex", {"sex": [*"MMMFFF", "male", "male"]}, "6 has 'male'"),
        *[(f"age + age{power}", {}, r"I\(age\*\*2\)") for power in ("^2", "**2", ":age", "*age")],
        ("age - group", {}, "removes a term"),
        ("log(age)", {"age": range(8)}, "not finite where 0 has '0'"),
        ("0 + group", {}, "intercept"),
        ("I(age + print(1))", {}, "cannot call print"),
        ("I(age.size * age)", {}, "no column, number"),
        ("C(group, contr.treatment('c'))", {}, "the levels are"),
    ],
)
def test_bad_models_are_named(formula, change, message):
    with pytest.raises(ValueError, match=message):
        model_table(
            np.ones((8, 1, 1, 8)), TIMES, [*range(8)], formula, people(4, 4).assign(**change)
        )


def first_rows(values, formula, data):
    table = model_table(values[:, None, None, None], ONE, list(range(len(values))), formula, data)
    return table.set_index("term")


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_case_and_spaces_make_no_level(dtype):
    group = pd.Series(["ill", "Ill", "ill ", "ill", "well", "WELL", "well", "well"], dtype=dtype)
    values = np.repeat([3.0, 1.0], 4) + np.tile([-0.1, 0.1], 4)
    table = first_rows(values, "group", group.to_frame("group"))
    assert table.estimate["group"] == pytest.approx(2)
    assert table.comparison["group"] == "ill minus well"
    assert "ill (4, also as 'Ill', 'ill '), well (4" in table.attrs["assumptions"][0]
    between = contrast_table(values[:, None, None], ONE, list(range(8)), group)
    assert between.estimate[0] == pytest.approx(2)


def test_a_word_in_another_subjects_row_leaves_a_covariate():
    data = pd.DataFrame({"age": [*"11223344", "?"]})
    table = first_rows(2.0 * np.repeat([1, 2, 3, 4], 2) + np.tile([-0.1, 0.1], 4), "age", data)
    assert table.estimate["age"] == pytest.approx(2)


def test_truth_values_have_one_sign():
    ill, values = pd.Series(np.arange(8) < 4), np.repeat([3.0, 1.0], 4) + np.tile([-0.1, 0.1], 4)
    between = contrast_table(values[:, None, None], ONE, list(range(8)), ill)
    for table in (between, first_rows(values, "ill", ill.to_frame("ill"))):
        assert table.estimate.iloc[0] == pytest.approx(-2)
        assert table.comparison.iloc[0] == "False minus True"


@pytest.mark.parametrize(
    ("formula", "estimates"),
    [
        ("group + age + I(age**2)", [5, 3, 0.5]),
        ("C(group, contr.treatment('a')) + age + I(age^2)", [-5, 3, 0.5]),
        ("C(group, contr.treatment(base='b')) + center(age) + np.square(`age`)", [5, 3, 0.5]),
        ("C(group, levels=['b', 'a']) + poly(age, 2)", [-5, np.nan]),
    ],
)
def test_terms_are_as_written(formula, estimates):
    data = people(6, 6)
    age = (data.age - data.age.mean()).to_numpy()
    values = 5.0 * (data.group == "a").to_numpy() + 3 * age + 0.5 * age**2
    assert_allclose(first_rows(values, formula, data).estimate, estimates)


def test_a_square_alone_is_not_taken_about_the_mean():
    data = people(6, 6)
    table = first_rows(2 * data.age.to_numpy() ** 2, "I(age**2)", data)
    assert table.estimate.iloc[0] == pytest.approx(2)
