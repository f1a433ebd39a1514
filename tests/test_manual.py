"""The docstrings of the public names, and the tutorial that the manual's build cannot run."""

import inspect
import re
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from numpydoc.docscrape import NumpyDocString

import mne_sparse
from mne_sparse.simulation import simulate_evoked, simulate_sources

ROOT = Path(__file__).resolve().parents[1]
PUBLIC = {
    name: value
    for module in (mne_sparse, mne_sparse.simulation, mne_sparse.metrics)
    for name in module.__all__
    if callable(value := getattr(module, name))
}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value)} | {
    f"SparseFit.{name}": value
    for name, value in vars(mne_sparse.SparseFit).items()
    if inspect.isfunction(value) and not name.startswith("_")
}
UNIT = re.compile(r"A·m|\bmm\b|[Mm]illimetres|metres|\bunit\b")
UNITLESS = {"get_template_subjects_dir"}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_docstring_matches_signature(name):
    function = FUNCTIONS[name]
    doc, signature = NumpyDocString(inspect.getdoc(function)), inspect.signature(function)
    described = [n.strip(" *") for entry in doc["Parameters"] for n in entry.name.split(",")]
    assert described == [n for n in signature.parameters if n != "self"]
    assert all(entry.type and entry.desc for entry in doc["Parameters"] + doc["Returns"])
    assert bool(doc["Returns"]) == (signature.return_annotation is not None)
    assert "%(" not in function.__doc__


@pytest.mark.parametrize("name", PUBLIC)
def test_public_name_has_units_an_example_and_a_page(name):
    value = PUBLIC[name]
    assert ">>>" in "".join(NumpyDocString(inspect.getdoc(value))["Examples"])
    if inspect.isfunction(value) and name not in UNITLESS:
        assert UNIT.search(value.__doc__)
    assert name in (ROOT / "doc" / "reference.rst").read_text(encoding="utf-8").split()


def run_sample_tutorial(heading, **variables):
    """Run one section of the real-data tutorial on other data."""
    text = (ROOT / "tutorials" / "9_sample_auditory.py").read_text(encoding="utf-8")
    (section,) = (part for part in text.split("# %%\n") if part.startswith(f"# {heading}\n"))
    namespace = {"mne": mne, "mne_sparse": mne_sparse, **variables}
    exec(section, namespace)
    return namespace


def test_sample_tutorial_finds_the_auditory_cortex(shared):
    evoked, forward, noise_cov = shared.sample_case("Right Auditory", "both")
    fit = run_sample_tutorial(
        "Fit it",
        evoked=evoked,
        forward=forward,
        noise_cov=noise_cov,
        subjects_dir=shared.SUBJECTS_DIR,
    )["fit"]
    best = fit.to_data_frame()[["mni_x", "mni_y", "mni_z"]].to_numpy()[:2]
    assert np.linalg.norm(best - [-58, -37, -2], axis=1).min() < 15  # Where mne.fit_dipole puts it.


def test_sample_tutorial_keeps_a_morphed_source_focal(sphere_info):
    forward = mne_sparse.make_template_forward(sphere_info)
    truth = simulate_sources(forward, 1, times=np.arange(9) / 250)
    evoked, noise_cov, _ = simulate_evoked(truth, forward, sphere_info, snr=20)
    stc = run_sample_tutorial(
        "Morph it to fsaverage",
        fit=mne_sparse.fit_sources(evoked, forward, noise_cov, method="lpiss"),
        forward=forward,
        subjects_dir=mne_sparse.get_template_subjects_dir(),
    )["stc"]
    assert 0 < stc.data.any(axis=1).mean() < 0.02
    assert 1 < stc.data.max() < 25


def test_the_readmes_figures_are_those_of_the_results_files():
    def read(name):
        return pd.read_csv(ROOT / "doc" / "results" / f"{name}.csv", index_col=0)

    words = " ".join((ROOT / "README.md").read_text("utf-8").split())
    everyday = read("everyday")
    tuned = everyday[:5]
    epochs, covariance, alone, _, eloreta = tuned.mean()
    assert f"predicts {epochs:.0%} of the" in words and f"eLORETA predicts {eloreta:.0%}" in words
    assert f"{covariance:.0%} from an average and its covariance, and {alone:.0%} from" in words
    assert f"has {tuned.iloc[:, :3].min(axis=None):.0%}, and all five" in words
    assert f"nothing, and eLORETA {everyday.eLORETA.iloc[5]:.0%}" in words
    assert everyday.iloc[5, :4].max() < 0.05 and not everyday.iloc[6].any()
    n_sure, _, returns = read("trust_real")["all"][:3]
    assert f"{returns:.0f}% of sure rows are found" in words and f"{n_sure} sure rows a" in words
    errors = read("arena_template").two
    assert (
        f"are {errors['robust_l0-normals']:.0f} mm off, against {errors['gamma:0.5']:.0f}" in words
    )
    assert f"and {errors.filter(like='irmxne').min():.0f} mm for irMxNE" in words
    assert f"{read('template')['median error, mm'].max():.0f} mm in the worst" in words
    assert f"{read('speed').loc['irmxne:30', '× robust_l0']:.1f} times as fast as irMxNE" in words
    ours, peer = read("speed_real").ms[["robust_l0", "eLORETA"]] / 1e3
    assert f"takes {ours:.1f} s, against {peer:.1f} s for eLORETA" in words
