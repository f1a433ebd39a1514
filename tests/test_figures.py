"""What the pictures show."""

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest

from mne_sparse import fit_sources, make_template_forward, plot_sources, read_zones
from mne_sparse._viz import interactive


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
    figure = plot_sources(estimate(vertices_of("superiorfrontal-lh")), forward, views=view)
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
    evoked.data[evoked.ch_names.index("P4")] += 3 * evoked.data.max() * np.sin(60 * evoked.times)
    evoked.comment = "$ \\notmaths $"
    figure = fit_sources(evoked, sphere_forward, cov).plot(time=0.08)
    figure.canvas.draw()
    assert {"Measured, 80 ms", "Fitted", "Residual", "× faulty: P4"} <= set(texts(figure))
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


def test_interactive_view_without_opengl(forward, monkeypatch):
    monkeypatch.setattr(interactive, "has_opengl", lambda: False)
    with pytest.raises(RuntimeError, match="needs OpenGL"):
        plot_sources(estimate([3]), forward, interactive=True)


def test_interactive_view(forward):
    if not interactive.has_opengl():
        pytest.skip("needs OpenGL")
    plotter = plot_sources(estimate([3]), forward, zones="aparc", interactive=True, show=False)
    assert [mesh.n_points for mesh in plotter.meshes].count(10242) == 2
    plotter.close()
