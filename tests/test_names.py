"""What rows are called, in the table, the figures, the report and the terminal."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.text import Text

import mne_sparse
from mne_sparse._report.describe import describe_response
from mne_sparse._report.page import _source_table
from mne_sparse._result import names
from mne_sparse._solvers.types import Source


@pytest.fixture(scope="module")
def fit(simulate, sphere_info):
    forward = mne_sparse.make_template_forward(sphere_info)
    evoked, cov, _ = simulate(sphere_info, forward, [1500, 4000], snr=30)
    return mne_sparse.fit_sources(evoked, forward, cov)


def changed(fit, *changes):
    """Return the fit with its first rows changed."""
    old = fit._result.sources
    new = [replace(source, **own) for source, own in zip(old, changes, strict=False)]
    return type(fit)(replace(fit._result, sources=(*new, *old[len(new) :])))


def shown(fit):
    """Return the text of the terminal, the report's table and both figures."""
    texts = [describe_response(fit, "", None).headline, _source_table(fit.to_data_frame())]
    for layout in ("window", "epoch"):
        figure = fit.plot(layout=layout, show=False)
        texts.append("\n".join(text.get_text() for text in figure.findobj(Text)))
    return texts


@pytest.mark.parametrize(
    ("shares", "name"),
    [
        ({"precentral-lh": 0.6, "postcentral-lh": 0.4}, "precentral-lh"),
        ({"precentral-lh": 0.4, "postcentral-lh": 0.3, "insula-lh": 0.3}, "left sensorimotor"),
        ({"insula-rh": 0.4, "superiortemporal-rh": 0.3, "precentral-rh": 0.3}, "right perisylvian"),
        ({"precuneus-lh": 0.4, "precuneus-rh": 0.4, "insula-lh": 0.2}, "midline parietal"),
        ({"temporalpole-lh": 0.3, "bankssts-lh": 0.3, "cuneus-lh": 0.4}, "left temporal"),
        ({"precentral-lh": 0.4, "insula-lh": 0.4, "cuneus-lh": 0.2}, "left frontal or insula"),
        ({"fusiform-lh": 0.4, "fusiform-rh": 0.4, "insula-lh": 0.2}, "left or right temporal"),
    ],
)
def test_a_name_is_the_narrowest_label_with_half_the_probability(fit, shares, name):
    anatomy = fit._result.anatomy
    probability = np.zeros(len(anatomy.mni))
    for zone, share in shares.items():
        inside = anatomy.zone_index == anatomy.zone_names.index(zone)
        probability[inside] = share / inside.sum()
    at = int(probability.argmax())
    sources = (Source(at, np.array([at]), probability=probability), Source(at, np.array([at])))
    zone = anatomy.zone_names[anatomy.zone_index[at]]
    assert names.source_names(anatomy, sources) == [name, zone]


def test_every_zone_of_the_atlas_is_in_a_group(fit):
    grouped = set(" ".join([*names._GROUPS.values(), *names._MEDIAL_GROUPS.values()]).split())
    zones = {name[:-3] for name in fit._result.anatomy.zone_names}
    assert grouped == zones | {"Hippocampus", "Amygdala"}


def test_a_widespread_row_has_its_time_and_share_and_is_not_unsure(fit, tmp_path):
    row = dict(kind="widespread", confidence=0.0, radius=np.nan, probability=None)
    others = [dict(confidence=1.0)] * len(fit._result.sources)
    changed(fit, row | dict(onset=0.04, offset=0.16), *others).save(tmp_path / "a.h5")
    wide = mne_sparse.read_fit(tmp_path / "a.h5")
    table = wide.to_data_frame()
    assert table["name"][0] == "widespread" and not wide.probability.data[:, 0].any()
    assert 0 < table["explained"][0] != fit.explained == table["explained"][1]
    share = f"{table['explained'][0]:.0f}% of the variance"
    terminal, report, window, epoch = shown(wide)
    assert f"40 to  160 ms  widespread, {share}" in terminal
    assert "<td>widespread</td>" in report and "<th>explained</th>" in report
    assert f"0: widespread, {share}" in window and f"{share} · 40 to 160 ms" in epoch
    assert not any("(unsure)" in text or "unsure 0" in text for text in (terminal, report, epoch))
    assert "unsure" not in window


def test_a_lone_source_has_the_share_that_the_fit_explains(simulate, sphere_info, sphere_forward):
    evoked, cov, _ = simulate(sphere_info, sphere_forward, [700], snr=30)
    fit = mne_sparse.fit_sources(evoked, sphere_forward, cov)
    table = changed(fit, dict(kind="widespread")).to_data_frame()
    assert table["explained"][0] == pytest.approx(fit.explained, abs=10)


def test_a_printed_confidence_agrees_with_its_verdict(fit):
    terminal, report, _, epoch = shown(changed(fit, dict(confidence=0.698), dict(confidence=0.7)))
    assert "0.69 (unsure)" in terminal and "0.70 (unsure)" not in terminal
    assert "(unsure)</td>\n      <td>0.69<" in report
    assert "unsure 0.69" in epoch and "\nsure 0.70" in epoch


def test_an_unknown_confidence_is_neither_sure_nor_unsure(fit):
    unknown = changed(fit, *[dict(confidence=np.nan)] * len(fit._result.sources))
    for text in shown(unknown):
        assert unknown.to_data_frame()["name"][0] in text and "sure" not in text.replace(
            "asure", ""
        )
