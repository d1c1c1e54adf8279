"""The branches for GPU and TPU, lowered for them and run on the CPU. Nothing here needs one."""

import contextlib
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export
from scipy import sparse

import jorka
from benchmarks import accelerator
from jorka import baselines, operators, priors, spectra
from tests.cases import KEY, case

pytestmark = pytest.mark.cpu

IN_FLOAT32 = "lhs_precision_type = f32, rhs_precision_type = f32, accumulation_type = f32"
DATA = case(128, 64, 4).data
SOLVERS = {
    "rka": jorka.rka(),
    "kaczmarz": jorka.kaczmarz(lambda state, key: state.count),
    "averaged": jorka.averaged(jorka.kaczmarz(jorka.rules.greedy()), 4),
    "extended_kaczmarz": jorka.extended_kaczmarz(),
    "skm": jorka.skm(8),
    "prskm": jorka.prskm(8),
    "sketched": jorka.prskm(8, 256),
    "gaussian sketch": jorka.prskm(8, 256, sketch="gaussian"),
    "block_skm": jorka.block_skm(),
    "conjugate_cimmino": jorka.conjugate_cimmino(),
    "quantile_orka": jorka.quantile_orka(),
    "preconditioned": jorka.preconditioned(jorka.conjugate_cimmino()),
    "projected": jorka.projected(jorka.rka(), jorka.projections.positive_semidefinite()),
    "ht_orka": jorka.ht_orka(4),
    "st_orka": jorka.st_orka(),
    "svp_orka": jorka.svp_orka((8, 8), 2),
    "factored_orka": jorka.factored_orka((8, 8), 2),
    "dithered_biht": baselines.dithered_biht(4),
    "hsvt": baselines.hsvt((8, 8), 2),
}
MODELS = [
    {},
    {"sparsity": "auto", "robust": True},
    {"rank": 2, "shape": (8, 8), "method": "matrix_free"},
    {"prior": priors.image((8, 8)), "noise": "measurement"},
    {"prior": priors.total_variation((8, 8), lower=0.0), "noise": "measurement", "offset": True},
    {"prior": priors.stationary(), "noise": "measurement", "method": "matrix_free"},
    {"prior": priors.discrete([-1.0, 1.0]), "noise": "measurement", "A_std": 0.1},
]


DCT = operators.subsampled_dct(64, np.arange(128) % 64, sign_key=KEY)
OTHER_DATA = {
    "sparse": (operators.as_operator(sparse.csr_array(DATA[0])), *DATA[1:]),
    "dct": (operators.compose(DCT, operators.dct_basis(64)), *DATA[1:]),
    "fourier": (operators.subsampled_fourier(64, np.arange(128) % 64), DATA[1] * (1 + 1j), DATA[2]),
    "filtered": (
        operators.compose(
            operators.convolution(np.ones(65), 64, mode="full"), operators.wavelet_basis(64)
        ),
        *DATA[1:],
    ),
    "complex": (DATA[0] * (1 + 2j), DATA[1] * (1 + 1j), DATA[2]),
}


@contextlib.contextmanager
def as_if_on_a_gpu():
    """``jax.export`` leaves the default backend as it is, and jorka branches on that."""
    jax.clear_caches()
    try:
        with mock.patch.object(jax, "default_backend", lambda: "gpu"):
            yield
    finally:
        jax.clear_caches()


@as_if_on_a_gpu()
def check_lowering(function, data=DATA):
    leaves, structure = jax.tree.flatten(data)
    flat = jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)))
    for platform in ("cuda", "tpu"):
        text = export.export(flat, platforms=[platform])(*leaves).mlir_module()
        code = re.sub(r"(?m)^#loc.*$", "", text)
        assert not re.search(r"[x<]f64>|complex<f64>", code)
        assert not re.search(r"custom_call @\S*callback|xla_cpu_small_call", code)
        products = [
            line for line in code.splitlines() if re.search(r"stablehlo\.(dot|conv)[_o]", line)
        ]
        assert products
        assert all(line.count("HIGHEST") == 2 or IN_FLOAT32 in line for line in products)


@pytest.mark.parametrize("name", SOLVERS)
def test_solvers_lower(name):
    check_lowering(
        lambda *data: jorka.solve(SOLVERS[name], jorka.one_bit(*data), KEY, max_steps=64).x
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize("options", MODELS)
def test_recover_lowers(options):
    check_lowering(lambda *data: jorka.recover(*data, **options).x)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", OTHER_DATA)
def test_other_operators_lower(kind):
    def run(*data):
        names = "conjugate_cimmino", "sketched", "block_skm", "skm"
        solutions = [jorka.solve(SOLVERS[name], jorka.one_bit(*data), KEY).x for name in names]
        return solutions, jorka.recover(*data, noise="measurement").x

    check_lowering(run, OTHER_DATA[kind])


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", SOLVERS)
def test_gradients_lower(name):
    def total(*data):
        return jorka.solve(SOLVERS[name], jorka.one_bit(*data), KEY, max_steps=8, tol=None).x.sum()

    check_lowering(jax.grad(total, (0, 2)))


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["dense", "entries"])
def test_the_posterior_and_its_gradient_lower(kind):
    entries = operators.entry_sampling((8, 8), np.arange(128) % 8, np.arange(128) // 16)

    def total(thresholds, A, signs):
        options = {"method": "exact"} if kind == "dense" else {"rank": "auto", "shape": (8, 8)}
        found = jorka.posterior(jorka.one_bit(A, signs, thresholds), noise="measurement", **options)
        return found.log_evidence + found.sample(KEY, 2).sum() + found.predict(A).sum()

    check_lowering(jax.grad(total), (DATA[2], DATA[0] if kind == "dense" else entries, DATA[1]))


@pytest.mark.exhaustive
def test_spectra_and_magnitudes_lower():
    def run(A, signs, thresholds):
        return (
            spectra.covariance(signs.T, thresholds.T).matrix,
            spectra.power_spectrum(signs * (1 + 1j), size=8).power,
            spectra.tones(signs, thresholds).signal,
            jorka.phase_retrieval(A * 1j, signs, thresholds, noise="measurement").x,
            operators.lifted(A).rmatvec(thresholds[0]),
        )

    check_lowering(run)


@as_if_on_a_gpu()
def test_the_fast_solver_asks_the_host_once_in_several_steps():
    solver, system = jorka.conjugate_cimmino(), jorka.one_bit(*DATA)
    step = str(jax.make_jaxpr(solver.step)(solver.init(system, KEY), KEY))
    assert not re.search(r"\b(cond|while)\[", step)
    solution = jorka.solve(solver, system, KEY)
    assert (solution.status, solution.steps % 4) == (jorka.Status.CONVERGED, 0)


@as_if_on_a_gpu()
def test_a_sparse_matrix_multiplies_numpy_vectors():
    np.testing.assert_allclose(
        OTHER_DATA["sparse"][0].matvec(np.ones(64)), DATA[0].sum(1), atol=1e-4
    )


def test_the_check_sees_a_default_precision_product():
    with pytest.raises(AssertionError):
        check_lowering(lambda A, signs, thresholds: A @ jnp.ones(64))


def test_every_public_solver_is_in_the_list():
    public = {
        name
        for name in jorka.__all__
        if getattr(getattr(jorka, name), "__annotations__", {}).get("return") is jorka.Solver
    }
    assert public
    assert public <= SOLVERS.keys() & accelerator.SOLVERS.keys()


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", accelerator.CASES)
def test_an_accelerators_branches_agree_with_the_cpus(name):
    wanted = accelerator.CASES[name]()
    with as_if_on_a_gpu():
        assert accelerator.disagreement(accelerator.CASES[name](), wanted) < 1


def test_the_comparison_sees_products_in_bfloat16():
    rounded = np.asarray(jnp.asarray(accelerator.A, jnp.bfloat16), np.float32)
    x = np.linalg.lstsq(rounded, accelerator.A @ accelerator.X)[0]
    wanted = accelerator.CASES["conjugate_cimmino"]()
    assert accelerator.disagreement(wanted._replace(values=x), wanted) > 1


@as_if_on_a_gpu()
def test_the_cpu_beside_an_accelerator_takes_factorisations_in_turn():
    def lowered():
        project = jax.vmap(lambda x: jorka.projections.rank((6, 6), 1)(x))
        return jax.jit(project).lower(np.ones((13, 36), np.float32)).as_text()

    assert re.search(r"@lapack.*<13x", lowered())
    with jax.default_device(jax.devices("cpu")[0]):
        assert not re.search(r"@lapack.*<13x", lowered())


@pytest.mark.parametrize("is_argument", [False, True])
def test_a_functions_products_are_at_full_precision(is_argument):
    A = operators.from_function(lambda x, B: B @ x, 64, DATA[0])

    def solved(A, *bits):
        return jorka.solve(jorka.conjugate_cimmino(), jorka.one_bit(A, *bits), KEY).x

    if is_argument:
        check_lowering(solved, (A, *DATA[1:]))
    else:
        check_lowering(lambda *bits: solved(A, *bits), DATA[1:])
