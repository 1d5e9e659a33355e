"""Sphinx's settings. The build needs no network."""

import doctest

import skwy

project = "skwy"
author = "The skwy developers"
copyright = author
release = skwy.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.doctest",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
default_role = "literal"

autodoc_typehints = "none"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "within_subsection_order": "ExampleTitleSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
}

doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
doctest_global_setup = """
import warnings
import pandas
import skwy

pandas.set_option("display.width", 100, "display.max_columns", 20)
warnings.simplefilter("error", skwy.exceptions.SkwyWarning)
"""

html_theme = "pydata_sphinx_theme"
html_title = "skwy"
html_show_sourcelink = False
# With one sidebar, a line of code fits the page.
html_sidebars = {"**": ["page-toc", "sidebar-nav-bs"]}
html_theme_options = {"secondary_sidebar_items": []}
