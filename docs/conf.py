"""Settings of the manual's site, which `make docs` builds."""

import inspect
from pathlib import Path

import jorka

project, release = "jorka", jorka.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"jorka {release}"
html_show_copyright = False
# Small enough for lines of 100 characters.
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}
myst_heading_anchors = 3
# The solvers' update rules are not Python.
highlight_language = "none"
nitpicky, napoleon_attr_annotations = True, False
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_class_signature = "separated"
autodoc_default_options = {"exclude-members": "__init__, __new__"}
napoleon_use_ivar, add_module_names, toc_object_entries_show_parents = True, False, "hide"

# One page for each public module, with all that its __all__ lists.
_folder = Path(__file__).with_name("reference")
_folder.mkdir(exist_ok=True)
for _module in jorka, *filter(inspect.ismodule, map(vars(jorka).get, jorka.__all__)):
    _lines = [_module.__name__, "=" * 40, f"\n.. automodule:: {_module.__name__}\n"]
    for _name in _module.__all__:
        if inspect.isfunction(_value := getattr(_module, _name)):
            _lines.append(f".. autofunction:: {_name}")
        elif inspect.isclass(_value):
            # A named tuple's docstring has its fields.
            _members = "" if issubclass(_value, tuple) else "\n   :members:"
            _lines.append(f".. autoclass:: {_name}{_members}")
    (_folder / f"{_module.__name__}.rst").write_text("\n".join(_lines) + "\n")
