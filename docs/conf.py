import sys
from importlib.metadata import version as installed
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

project = "skttemu"
release = installed("skttemu")
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.mathjax"]
extensions += ["sphinx-mathjax-offline"]  # so that the equations show on a server without a network
exclude_patterns = ["_build", "jupyter_execute"]
templates_path = ["_templates"]
html_theme = "furo"
html_title = "skttemu"
html_show_copyright = False
default_role = "literal"
autodoc_typehints = "none"
numpydoc_show_class_members = False

myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
nb_custom_formats = {".md": ["pages.as_notebook", {}]}
nb_execution_mode = "auto"
nb_execution_in_temp = True
nb_execution_timeout = 600
nb_execution_raise_on_error = True
nb_merge_streams = True
