"""Sphinx's settings, for `make docs`."""

project = html_title = "lmjax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright = "furo", False
myst_heading_anchors = 3
default_role = "code"  # docstrings quote names as Markdown does
autodoc_default_options = {"members": True}
autodoc_typehints, autodoc_member_order, autodoc_inherit_docstrings = "none", "bysource", False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"


def is_a_bare_field(app, what, name, member, skip, options):
    """A named tuple's class explains its fields."""
    return skip or str(member.__doc__).startswith("Alias for field") or None


def setup(app):
    app.connect("autodoc-skip-member", is_a_bare_field)
