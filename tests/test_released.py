"""Programs written against a release keep working."""

import ast
import re
from pathlib import Path

import pytest

import jorka
from tests.test_manual import examples, run_examples
from tests.test_package import surface

RELEASES = sorted(Path(__file__).parent.glob("release_*"))
# The one default that has changed: 0.2 gave wrong answers on equations. Passed, it means the same.
OLD_DEFAULT, NEW_DEFAULT = "quantile_orka(quantile=0.2", "quantile_orka(quantile=None"


def pages():
    """Those that today's manual no longer has as they were, since it is run too."""
    for release in RELEASES:
        whole = (release / "examples.md").read_text()
        for page, text in re.findall(r"(?ms)^## (\S+)$(.*?)(?=^## |\Z)", whole):
            today = Path(__file__).parents[1] / page
            if not today.exists() or examples(today.read_text()) != examples(text):
                yield pytest.param(page, text, id=f"{release.name}, {page}")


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
    # An argument that had to be given may gain a default.
    places[: len(old_places)] = [
        (name, was and default)
        for (name, default), (_, was) in zip(places, old_places, strict=False)
    ]
    kept = places[: len(old_places)] == old_places and {*old_names} <= {*places, *names}
    added = {*places, *names} - {*old_places, *old_names}
    return kept and all(default for _, default in added)


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_every_released_name_and_signature_holds(release):
    today = {line.partition("(")[0]: line for line in surface(jorka)}
    released = (
        (release / "public_api.txt").read_text().replace(OLD_DEFAULT, NEW_DEFAULT).splitlines()
    )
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


@pytest.mark.parametrize(("page", "text"), [*pages()])
def test_the_released_examples_run(page, text):
    run_examples(page, text)
