"""What keeps the first answer quick: small programs, few of them, and JAX's cache on disk."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jorka
from jorka import operators, priors, spectra
from jorka._jax.pytree import PyTree
from tests.cases import KEY, case, sparse_vector

DATA, ROOT = case(400, 90, 20, x=sparse_vector(90, 9), noise=0.1), Path(__file__).parents[1]
BITS = DATA.signs, DATA.thresholds
ENTRIES = operators.entry_sampling((20, 30), *np.divmod(np.arange(400), 30))
# Each call, and the most lines of StableHLO in all that it compiles. Compiling takes about a
# millisecond a line, so raise a budget only for something that every such call needs.
PROGRAMS = {
    "recover": (lambda: jorka.recover(*DATA.data), 925),
    "sparse": (lambda: jorka.recover(*DATA.data, sparsity=9), 825),
    "exact": (lambda: jorka.recover(*DATA.data, method="exact"), 1400),
    "stationary": (
        lambda: jorka.recover(operators.identity(400), *BITS, prior=priors.stationary()),
        1225,
    ),
    "completion": (lambda: jorka.recover(ENTRIES, *BITS, rank=2, shape=(20, 30)), 2650),
    "under jit": (
        lambda: jax.jit(lambda *d: jorka.recover(*d, sparsity=9)).lower(*DATA.data),
        4950,
    ),
    "solve": (lambda: jorka.solve(jorka.block_skm(), DATA.system, KEY, max_steps=9), 1125),
    "sample": (
        lambda: jorka.sample(KEY, DATA.A[:, 0], jorka.uniform_dither(1.0), sequences=3),
        130,
    ),
    "tones under jit": (
        lambda: jax.jit(spectra.tones).lower(DATA.signs[0], DATA.thresholds[0]),
        2950,
    ),
    "covariance": (lambda: spectra.covariance(DATA.signs.T[:, :4], DATA.thresholds.T[:, :4]), 420),
}


@pytest.mark.cpu
@pytest.mark.filterwarnings("ignore::jorka.RecoveryWarning")
@pytest.mark.parametrize("name", PROGRAMS)
def test_the_programs_stay_within_their_budgets(name, tmp_path):
    call, budget = PROGRAMS[name]
    # The budgets count lines as JAX 0.10 and 0.11 write them; others write more for the same code.
    budget *= 1 if (0, 10) <= jax.__version_info__ < (0, 12) else 1.15
    jax.clear_caches()
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    try:
        result = call()
    finally:
        jax.config.update("jax_dump_ir_to", "")
    texts = [path.read_text() for path in tmp_path.iterdir()]
    texts += [result.as_text()] if isinstance(result, jax.stages.Lowered) else []
    lines = sum(text.count("stablehlo.") for text in texts)
    # The lower limit keeps the budget tight, and shows that the programs were seen at all.
    assert budget / 2 < lines <= budget


def test_new_numbers_compile_nothing(compilations):
    def run(m, sparsity, max_steps):
        data = case(400, 90, m, x=sparse_vector(90, sparsity), noise=0.1)
        estimate = jorka.recover(*data.data, sparsity=sparsity, max_steps=max_steps)
        assert data.error_db(estimate.x) < -30
        jorka.solve(jorka.block_skm(), DATA.system, KEY, max_steps=max_steps)

    run(20, 9, 200)
    compilations.clear()
    run(24, 12, 150)
    assert compilations == []


def test_objects_of_two_classes_never_share_a_program():
    def numbered(number):
        class Numbered(PyTree):
            def value(self):
                return number

        return Numbered()

    # JAX's caches compare two structures only if their hashes are alike, so it takes many.
    program = jax.jit(lambda tree: tree.value())
    assert [program(numbered(number)) for number in range(100)] == list(range(100))
    assert jax.tree.structure(jorka.rules.shuffled()) != jax.tree.structure(jorka.rules.uniform())


WITH_A_CACHE = """
import json, sys, jax
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))

import jorka
from tests.cases import KEY, case
data = case()
jorka.recover(*data.data), jorka.solve(jorka.rka(), data.system, KEY)
print(json.dumps([events.count("cache_hits"), events.count("cache_misses")]))
"""


def test_a_second_process_compiles_nothing_with_the_cache(tmp_path):
    command = [sys.executable, "-c", WITH_A_CACHE, tmp_path]
    first, second = (json.loads(subprocess.check_output(command, cwd=ROOT)) for _ in range(2))
    assert first[1] >= 2
    assert second == [sum(first), 0]
