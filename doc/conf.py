"""Sphinx configuration. The build needs neither a network nor a display."""

import os
import sys
from importlib.metadata import version as installed_version

import mne
from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from numpydoc.xref import DEFAULT_LINKS

project = "mne-sparse"
author = "The mne-sparse developers"
copyright = author
version = release = installed_version("mne-sparse")

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
    "sphinxcontrib.bibtex",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 7, "secondary_sidebar_items": []}
html_math_renderer = "mathml"

autodoc_typehints = "none"
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
# Undo numpydoc's links to Python and NumPy, which need intersphinx.
numpydoc_xref_aliases = {name: name for name in DEFAULT_LINKS}
numpydoc_xref_ignore = {"of", "shape"}
bibtex_bibfiles = ["references.bib"]
bibtex_reference_style = "author_year"

# The last tutorial needs MNE's sample dataset, and a display for MNE's 3D viewer.
has_display = sys.platform != "linux" or "DISPLAY" in os.environ
runs_sample = has_display and mne.datasets.has_dataset("sample")
mne.set_log_level("WARNING")
sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "auto_tutorials",
    "filename_pattern": r"[\\/]\d[a-z]?_" if runs_sample else r"[\\/][1-8][a-z]?_",
    "within_subsection_order": "FileNameSortKey",
    "image_scrapers": ("matplotlib",),
    "ignore_repr_types": r"matplotlib\.",
    "remove_config_comments": True,
    "download_all_examples": False,
    "write_computation_times": False,
}


def link_to_mne(app, env, node, content):
    """Link MNE's names to its reference, without the inventory that intersphinx would fetch."""
    name = node["reftarget"]
    if node.get("refdomain") != "py" or not name.startswith("mne."):
        return None
    page = name.rpartition(".")[0] if node["reftype"] in ("meth", "attr") else name
    address = f"https://mne.tools/stable/generated/{page}.html#{name}"
    return nodes.reference("", "", content, internal=False, refuri=address)


def write_mathml(translator, node):
    """Write an equation as MathML, which a browser shows without fetching MathJax."""
    is_block = isinstance(node, nodes.math_block)
    mathml = tex2mathml(node.astext(), as_block=is_block)
    translator.body.append(f"<p>{mathml}</p>" if is_block else mathml)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("missing-reference", link_to_mne)
