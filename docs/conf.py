"""The site, built from the README, these pages and the notebooks as they are in the checkout.

sphinx-build -W -c docs . build/site
"""

from cpg_jax import __version__ as release

project = "cpg_jax"
html_title = f"cpg_jax {release}"
html_theme = "furo"
html_show_copyright = False

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
root_doc = "index"
include_patterns = ["index.md", "CHANGELOG.md", "docs/*.md", "notebooks/*.ipynb"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run them, and they are stored with their output
nb_merge_streams = True

autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_default_options = {"members": True}
napoleon_use_ivar = True
