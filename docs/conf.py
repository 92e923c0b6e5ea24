"""Sphinx's settings for `make docs`."""

project = "jaxrisk"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
myst_heading_anchors = 2
autodoc_typehints = "none"
napoleon_use_ivar = True
