"""The manual as a site: ``sphinx-build -W docs build/site``. It needs no network."""

import inspect

from sphinx.application import Sphinx

import pymc_mala

project = "pymc-mala"
version = release = pymc_mala.__version__
html_show_copyright = False

extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx_copybutton"]
myst_heading_anchors = 4  # so that links to headings work as they do in the repository
myst_enable_extensions = ["dollarmath"]
autodoc_typehints = "none"  # the docstrings give the types
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
copybutton_exclude = ".linenos, .gp, .go"

# PyMC's own theme is this one, with that project's links and analytics added.
html_theme = "pydata_sphinx_theme"
html_title = f"{project} {release}"
html_theme_options = {"navbar_align": "left", "show_toc_level": 2}
html_sidebars = {"index": [], "tutorial": []}


def _signature_of_init(
    app: Sphinx, what: str, name: str, member: object, *_: object
) -> tuple[str, None] | None:
    """Show a step's own arguments. autodoc would show those of its ``__new__``."""
    if what != "class":
        return None
    _self, *arguments = inspect.signature(vars(member)["__init__"]).parameters.values()
    return str(inspect.Signature([x.replace(annotation=x.empty) for x in arguments])), None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", _signature_of_init, priority=100)
