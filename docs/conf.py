import shutil
from pathlib import Path

import agcm

HERE = Path(__file__).parent

project = "agcm"
release = agcm.__version__
copyright = "the agcm developers"

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "matplotlib.sphinxext.plot_directive",
    "myst_nb",
]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
html_theme = "furo"
html_title = "agcm"
html_static_path = ["static"]
html_css_files = ["frames.css"]
default_role = "py:obj"

add_module_names = False  # the modules are private
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False

plot_working_directory = str(HERE.parent)
plot_include_source = True
plot_formats = [("png", 100)]
plot_html_show_formats = plot_html_show_source_link = False

# The notebooks are stored with their output, and the tests run them. Sphinx reads only this folder.
nb_execution_mode = "off"
myst_enable_extensions = ["dollarmath"]
shutil.copytree(HERE.parent / "notebooks", HERE / "notebooks", dirs_exist_ok=True)
