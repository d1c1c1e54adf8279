"""Programs written against the first release keep working."""

import ast
import re
from pathlib import Path

import pytest

import jorka
from tests.test_package import surface

RELEASE = Path(__file__).with_name("release_0_1")
PAGES = dict(re.findall(r"(?ms)^## (\S+)$(.*?)(?=^## |\Z)", (RELEASE / "examples.md").read_text()))


def parameters(line):
    """Those that can be given by place, and those only by name; each with its default."""
    listed = re.sub(r"<class '(\w+)'>", r"\1", line[line.index("(") :])
    found = ast.parse(f"def f{listed}: ...").body[0].args
    defaults = [None] * (len(found.args) - len(found.defaults)) + found.defaults
    by_place, by_name = (
        [(name.arg, value and ast.unparse(value)) for name, value in zip(*pair, strict=True)]
        for pair in ((found.args, defaults), (found.kwonlyargs, found.kw_defaults))
    )
    return by_place, by_name + [(rest.arg, "*") for rest in (found.vararg, found.kwarg) if rest]


def takes_every_call_of(old, new):
    (old_places, old_names), (places, names) = parameters(old), parameters(new)
    added = {*places, *names} - {*old_places, *old_names}
    kept = places[: len(old_places)] == old_places and {*old_names} <= {*places, *names}
    return kept and all(default for _, default in added)


def test_every_released_name_and_signature_holds():
    today = {line.partition("(")[0]: line for line in surface(jorka)}
    released = (RELEASE / "public_api.txt").read_text().splitlines()
    for line in released:
        now = today[line.partition("(")[0]]
        assert now == line or takes_every_call_of(line, now), line
    tuples = {line.rpartition(".")[0] for line in released if line.endswith("]")}
    assert {line for line in today if line.rpartition(".")[0] in tuples} <= set(released)


@pytest.mark.parametrize(
    "new", ["f(b, a, *, c=1)", "f(a, b, *, c=2)", "f(a, b, *, c=1, d)", "f(a, b)"]
)
def test_a_break_is_seen(new):
    assert takes_every_call_of("f(a, b, *, c=1)", "f(a, b, e=0, *, c=1, d=None)")
    assert not takes_every_call_of("f(a, b, *, c=1)", new)


@pytest.mark.parametrize("page", PAGES)
def test_the_released_examples_run(page):
    namespace = {"__name__": __name__}
    for example in re.findall(r"(?ms)^```python\n(.*?)^```", PAGES[page]):
        exec(compile(example, page, "exec"), namespace)
