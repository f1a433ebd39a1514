"""What the pictures show."""

import sys
from dataclasses import replace

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest

from mne_sparse import fit_sources, make_template_forward, plot_sources, read_zones
from mne_sparse._viz.fit import plot_fit
from mne_sparse._viz.panels import _draw_changes
from mne_sparse.simulation import simulate_evoked, simulate_sources


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def forward(sphere_info):
    return make_template_forward(sphere_info)


def estimate(left=(), right=(), nam=20.0):
    data = 1e-9 * np.outer(np.broadcast_to(nam, len(left) + len(right)), [0.5, 1])
    return mne.SourceEstimate(data, [np.array(left, int), np.array(right, int)], 0, 1, "fsaverage")


def vertices_of(zone):
    vertices = next(label for label in read_zones() if label.name == zone).vertices
    return vertices[vertices < 2562]


def numbers(figure):
    """Map each panel's title to the sources numbered in it."""
    found = {a.get_title(): [t.get_text() for t in a.texts] for a in figure.axes if a.get_title()}
    return {title: texts for title, texts in found.items() if texts}


def texts(figure):
    return [text.get_text() for text in figure.findobj(plt.Text)]


def pixels(figure, title):
    figure.canvas.draw()
    box = next(axes for axes in figure.axes if axes.get_title() == title).get_window_extent()
    image = np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3].astype(int)
    return image[int(box.y0) : int(box.y1), int(box.x0) : int(box.x1)]


def test_sources_appear_on_their_own_side(forward):
    left, right = vertices_of("supramarginal-lh")[:1], vertices_of("precuneus-rh")[:1]
    stc = estimate(left, right, nam=[1, 500])
    figure = plot_sources(stc, forward["src"], views=["lateral", "medial"])
    assert numbers(figure) == {"Left lateral": ["1"], "Right medial": ["0"]}
    assert "Moment (nA·m)    0: 500    1: 1" in texts(figure)


def test_a_hidden_source_is_still_marked(forward):
    figure = plot_sources(estimate(vertices_of("precuneus-lh")[:1]), forward, views="lateral")
    assert numbers(figure) == {"Left lateral": ["0"]}
    assert figure.axes[0].lines[0].get_markerfacecolor() == "white"


@pytest.mark.parametrize(("view", "side"), [("dorsal", -1), ("rostral", 1)])
def test_a_patch_is_painted_where_the_title_says(forward, view, side):
    stc = estimate(vertices_of("superiorfrontal-lh"))
    figure = plot_sources(stc, forward, views=view)
    image = pixels(figure, f"{view.title()} ({'L | R' if side < 0 else 'R | L'})")
    columns = np.nonzero(image[..., 0] - image[..., 2] > 100)[1]
    assert len(columns) > 500
    assert np.mean(np.sign(columns - image.shape[1] / 2) == side) > 0.99


@pytest.mark.parametrize("surface", ["pial", "glass", "mri"])
def test_no_source_draws_a_brain(forward, surface):
    figure = plot_sources(estimate(), forward["src"], surface=surface, zones="aparc")
    assert "No source" in texts(figure) and not numbers(figure)
    assert pixels(figure, figure.axes[0].get_title()).std() > 10


def test_glass_brain_is_in_mni_space(sphere_info):
    grid = make_template_forward(sphere_info, spacing=20)
    to_mri = mne.transforms.invert_transform(grid["mri_head_t"])
    mni = 1e3 * mne.transforms.apply_trans(to_mri, grid["source_rr"])
    vertex = grid["src"][0]["vertno"][np.linalg.norm(mni - [-40, 20, 0], axis=1).argmin()]
    stc = mne.VolVectorSourceEstimate(np.full((1, 3, 1), 1e-8), [[vertex]], 0, 1, "fsaverage")
    from_above = plot_sources(stc, grid["src"]).axes[2]
    assert from_above.texts[0].get_position() == pytest.approx((-40, 20), abs=2)
    with pytest.raises(ValueError, match="Use 'glass' or 'mri'"):
        plot_sources(stc, grid, surface="pial")


def test_fit_figure(sphere_info, sphere_forward, simulate):
    evoked, cov, _ = simulate(sphere_info, sphere_forward, [300], snr=30)
    artefact = np.sin(60 * evoked.times.clip(0))
    evoked.data[evoked.ch_names.index("P4")] += 3 * evoked.data.max() * artefact
    evoked.comment = "$ \\notmaths $"
    figure = fit_sources(evoked, sphere_forward, cov).plot(time=0.08)
    figure.canvas.draw()
    assert {"Measured, 80 ms", "Fitted", "Residual", "× bad: P4"} <= set(texts(figure))
    (courses,) = (axes for axes in figure.axes if axes.get_xlabel() == "Time (ms)")
    assert np.abs(courses.lines[0].get_ydata()).max() == pytest.approx(20, rel=0.15)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"views": "top"}, "views must"),
        ({"surface": "flat"}, "surface must"),
        ({"time": 80}, "outside"),
    ],
)
def test_bad_options_leave_no_figure(forward, option, message):
    with pytest.raises(ValueError, match=message):
        plot_sources(estimate([3]), forward, **option)
    assert not plt.get_fignums()


def test_a_still_needs_no_3d_library(forward, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvista", None)
    stc = estimate(vertices_of("supramarginal-lh"))
    assert pixels(plot_sources(stc, forward, views="lateral"), "Left lateral").std() > 8


@pytest.fixture(scope="module")
def epoch_fit(forward, sphere_info):
    """A left occipital source at 100 ms, and a right frontal one at 300 ms."""
    times = np.arange(100) / 250
    waves = np.exp(-0.5 * ((times - [[0.1], [0.3]]) / 0.02) ** 2)
    places = [[-0.03, -0.06, 0.05], [0.045, 0.06, 0.06]]
    truth = simulate_sources(forward, places, times=times, waveforms=waves)
    evoked, cov, _ = simulate_evoked(truth, forward, sphere_info, snr=20)
    return fit_sources(evoked, forward, cov, method="lpiss")


def test_a_whole_epoch_shows_each_source_at_its_own_time(epoch_fit):
    figure, table = epoch_fit.plot(), epoch_fit.to_data_frame()
    headings = [a.texts[0].get_text() for a in figure.axes if a.texts and not a.get_title()][:2]
    assert [float(x.removesuffix(" ms")) for x in headings] == pytest.approx([100, 300], abs=8)
    panels = [a for a in figure.axes if a.get_title().endswith(("lateral", "medial"))]
    shown = [
        [(a.get_title()[0], t.get_text()) for a in panels[i : i + 4] for t in a.texts]
        for i in (0, 4)
    ]
    early, late = table["peak_time"].argsort()
    assert shown == [[("L", str(early))], [("R", str(late))]]
    assert {f"{n}: {zone}" for n, zone in enumerate(table["name"])} <= set(texts(figure))
    assert "Residual" in texts(epoch_fit.plot(layout="window"))
    with pytest.raises(ValueError, match="takes no time"):
        epoch_fit.plot(layout="epoch", time=0.1)


@pytest.mark.parametrize("layout", ["epoch", "window"])
def test_spans_and_doubt_are_drawn(epoch_fit, layout):
    table = epoch_fit.to_data_frame().assign(onset=[0.0, 0.02], offset=[0.35, 0.39], kind="patch")
    figure = plot_fit(
        replace(epoch_fit._findings(epoch_fit.stc, {}), table=table),
        epoch_fit.get_time_courses(),
        epoch_fit._scalp(),
        doubt="It costs $ \\notmaths $.",
        layout=layout,
        surface="glass",
    )
    figure.canvas.draw()
    assert any(text.startswith("Doubtful: It costs") for text in texts(figure))
    if layout == "epoch":
        (span,) = figure.axes[-1].patches
        assert (span.get_x(), span.get_width()) == pytest.approx((20, 370))
        assert any(text.startswith("patch") and "20 to 390 ms" in text for text in texts(figure))


@pytest.mark.parametrize("n_bad", [0, 1])
def test_gradiometers_power_is_drawn_at_its_sensors_in_any_order(n_bad):
    info = mne.channels.read_meg_canonical_info("neuromag")
    info = mne.pick_info(info, mne.pick_types(info, meg="grad")[::-1])
    change = 1e-26 * np.sign([channel["loc"][0] for channel in info["chs"]])  # a fall on the left
    figure = plt.figure()
    _draw_changes(figure, figure.add_gridspec()[0], info, change, 0 * change, info.ch_names[:n_bad])
    left, right = np.array_split(figure.axes[0].images[0].get_array(), 2, axis=1)
    assert left.mean() < -0.7 and right.mean() > 0.7
