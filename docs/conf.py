import shutil
from pathlib import Path

import calmsm

project = "calmsm"
author = "The calmsm developers"
release = calmsm.__version__
extensions = ["sphinx.ext.autodoc", "numpydoc", "myst_nb"]
exclude_patterns = ["_build", "jupyter_execute"]
default_role = "literal"
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["custom.css"]
html_show_copyright = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 120

# Sphinx reads only below this folder.
here = Path(__file__).parent
shutil.rmtree(here / "vignettes", ignore_errors=True)
shutil.copytree(
    here.parent / "vignettes", here / "vignettes", ignore=shutil.ignore_patterns(".*", "*.py")
)
