"""Whether 3-D drawing works. It is tried in another process, which a failure kills."""

import subprocess
import sys
from functools import cache
from importlib.util import find_spec

OPENGL_PACKAGES = "libegl1 libegl-mesa0 libgl1-mesa-dri"
QT_PACKAGES = (
    "libgl1 libglx-mesa0 libgl1-mesa-dri libxcb-cursor0 libxcb-icccm4 libxcb-keysyms1 "
    "libxcb-shape0 libxkbcommon-x11-0"
)
_STILL = "plot() draws a still picture without any of this."
_OPENGL_PROBE = (
    "import pyvista as pv; p = pv.Plotter(off_screen=True, window_size=[16, 16]); "
    "p.add_mesh(pv.Sphere()); assert p.screenshot().std() > 0"
)
_QT_PROBE = (
    "import os, mne; mne.viz.set_3d_backend('pyvistaqt'); "
    "mne.viz.create_3d_figure((64, 64), show=False).plotter.screenshot(); os._exit(0)"
)


def _runs(code: str) -> bool:
    try:
        command = [sys.executable, "-P", "-c", code]
        return subprocess.run(command, capture_output=True, timeout=120).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


@cache
def has_opengl() -> bool:
    """Tell whether pyvista can draw. Without a driver VTK claims that it can."""
    return _runs(_OPENGL_PROBE)


def check_opengl(what: str, otherwise: str) -> None:
    """Raise ``RuntimeError`` unless pyvista can draw."""
    if not has_opengl():
        raise RuntimeError(
            f"{what} needs OpenGL. Install a driver (on Debian: {OPENGL_PACKAGES}), or {otherwise}."
        )


def check_viewer() -> None:
    """Raise ``RuntimeError``, saying what to install, unless MNE's viewer can open."""
    import mne

    with mne.use_log_level("error"):
        backend = mne.viz.get_3d_backend()
    if backend == "notebook":
        return check_opengl("MNE's 3-D viewer", "use plot()")
    if backend is None or find_spec("qtpy") is None:
        raise RuntimeError(f"MNE's 3-D viewer needs Qt: pip install 'mne-sparse[3d]'. {_STILL}")
    from qtpy.QtWidgets import QApplication

    # An application that is running has a display; whether OpenGL works is another matter.
    if not (has_opengl() if QApplication.instance() else _runs(_QT_PROBE)):
        raise RuntimeError(
            "MNE's 3-D viewer cannot open a window: there is no display, or Qt or OpenGL lacks a "
            f"library. On Debian, install {QT_PACKAGES}; without a screen, also install xvfb and "
            f"start Python with xvfb-run. In Jupyter, try "
            f"mne.viz.set_3d_backend('notebook'). {_STILL}"
        )
    return None
