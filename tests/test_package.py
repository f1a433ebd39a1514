"""The package's shape: its public names, its layers, its imports and the README's example."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import mne_sparse

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = Path(mne_sparse.__file__).parent
# A module may import from its own layer and those before it.
LAYERS = [
    ["_utils"],
    ["_solvers"],
    ["_head"],
    ["_prepare"],
    ["simulation", "metrics"],
    ["_io"],
    ["_stats"],
    ["_viz"],
    ["_result"],
    ["_methods"],
    ["_fit"],
    ["_report"],
    ["_cli"],
]
RELEASED = """GroupFit RhythmFit SparseFit extract_zone_time_courses fit_cohort fit_components
fit_group fit_group_rhythms
fit_rhythms fit_seizure fit_sources fit_spikes focuss
get_template_subjects_dir lapps lasso loreta lpiss make_template_forward metrics plot_sources
read_fit read_zones robust_l0 simulation smoothed_l0 three_sco zone_sbl zone_signals"""


def imports(path):
    """Yield the absolute name of everything that a file imports."""
    package = path.relative_to(PACKAGE.parent).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


def test_public_names():
    assert sorted(mne_sparse.__all__) == RELEASED.split()
    assert all(hasattr(mne_sparse, name) for name in mne_sparse.__all__)


def test_layers_and_no_private_mne():
    layer = {name: i for i, names in enumerate(LAYERS) for name in names}
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, *rest in imports(path):
            if top == "mne":
                assert own != "_solvers" and not any(part.startswith("_") for part in rest), path
            elif top == "mne_sparse" and rest and rest[0] in layer and own != "__init__":
                assert layer[rest[0]] <= layer[own], path


def test_solvers_share_only_kernels_types_and_the_noise_model():
    for path in (PACKAGE / "_solvers").rglob("*.py"):
        own = path.relative_to(PACKAGE / "_solvers").parts[0].removesuffix(".py")
        used = {name[2] for name in imports(path) if name[:2] == ["mne_sparse", "_solvers"]}
        assert used <= {"types", "kernels", "noise", own}, path


def test_every_result_comes_from_the_one_fit():
    files = PACKAGE.rglob("*.py")
    assert [path.name for path in files if "Result.of(" in path.read_text("utf-8")] == [
        "pipeline.py"
    ]


def test_importing_loads_no_plotting_or_table_library():
    code = (
        "import sys; from mne_sparse import fit_sources, robust_l0, lpiss;"
        "print(*{'matplotlib', 'pandas', 'pyvista', 'nilearn'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_readme_example_finds_its_sources(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    names = {}
    exec(code, names)
    truth, fit, src = names["truth"], names["fit"], names["forward"]["src"]
    assert mne_sparse.metrics.earth_movers_distance(truth, fit.stc, src) < 10
    assert len(fit.to_data_frame()) == 2 and (fit.stc.data == names["stc"].data).all()
    assert (tmp_path / "sources.png").stat().st_size > 10_000
