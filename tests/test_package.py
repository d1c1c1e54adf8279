"""The public surface, and the direction of imports."""

import ast
import dataclasses
import enum
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import jorka

PACKAGE = Path(jorka.__file__).parent
LAYERS = [
    {"_jax"},
    {"_numerics", "_status"},
    {"_inputs"},
    {"operators", "_sampling", "projections", "links"},
    {"_systems"},
    {"metrics", "theory", "problems", "streams"},
    {"_solvers", "baselines", "rules"},
    {"_stopping", "_driver"},
    {"_factors"},
    {"priors", "_likelihoods", "_inference"},
    {"_recover"},
    {"adaptive", "spectra", "sigma_delta", "modulo"},
    {"_sweep"},
    {"plot"},
    {"_demo", "__init__", "__main__"},
]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def surface(module):
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from surface(value)
        elif inspect.isfunction(value):
            yield path + signature(value)
        else:
            yield path
            yield from (f"{path}.{member}" for member in members(value))


def members(kind):
    if isinstance(kind, enum.EnumType):
        return [f"{member.name} = {member.value}" for member in kind]
    if hasattr(kind, "_fields"):
        return [f"{name} [{place}]" for place, name in enumerate(kind._fields)]
    if not dataclasses.is_dataclass(kind):
        return []
    names = sorted({*dir(kind), *(field.name for field in dataclasses.fields(kind))})
    found = {name: getattr(kind, name, None) for name in names if not name.startswith("_")}
    return [
        name + (signature(value) if inspect.isfunction(value) else "")
        for name, value in found.items()
    ]


def test_the_public_surface_is_as_pinned():
    assert (
        list(surface(jorka)) == Path(__file__).with_name("public_api.txt").read_text().splitlines()
    )


def functions(module):
    for value in map(vars(module).get, module.__all__):
        if inspect.ismodule(value):
            yield from functions(value)
        elif inspect.isfunction(value):
            yield value


def test_each_function_documents_its_arguments_its_result_and_an_example():
    for function in functions(jorka):
        text = inspect.getdoc(function)
        arguments = "".join(re.findall(r"(?s)\nArgs:\n(.*)\nReturns:", text))
        documented = re.findall(r"(?m)^    \**(\w+):", arguments)
        assert documented == list(inspect.signature(function).parameters), function
        assert re.search(rf"(?s)\nReturns:\n.*>>> .*\.{function.__name__}\(", text), function


def test_nothing_else_is_public():
    assert {name for name in vars(jorka) if not name.startswith("_")} == set(jorka.__all__)


def test_imports_point_one_way():
    level = {name: place for place, names in enumerate(LAYERS) for name in names}
    imports = set()
    for path in PACKAGE.rglob("*.py"):
        own = Path(path.relative_to(PACKAGE).parts[0]).stem
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jorka":
                for target in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert level[target] <= level[own], f"{path} imports {target}"
                    imports.add((own, target))
    # Nor is there a circle within a layer.
    needs = {own: {b for a, b in imports if a == own != b} for own in level}
    graphlib.TopologicalSorter(needs).prepare()


def test_importing_starts_no_backend_and_loads_no_extra():
    # JAX refuses this setting once a backend runs.
    script = (
        "import sys, jax, jorka; jax.config.update('jax_num_cpu_devices', 3);"
        "print(jax.device_count('cpu'), {'matplotlib', 'pandas', 'pywt'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "3 set()"
