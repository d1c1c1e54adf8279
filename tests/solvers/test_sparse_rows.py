"""Steps on a row's own entries have the iterates of the same steps on the dense matrix."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse

import jorka
from jorka import operators, projections, rules
from tests.cases import KEY, case, first_state, scan_steps


def matrix(n=300, d=280, uneven=True, seed=0):
    rng = np.random.default_rng(seed)
    shares = np.full(n, 4 / d)
    if uneven:
        shares[:4], shares[-1] = (1.0, 0.0, 0.5, 0.1), 0.6
    return (rng.normal(size=(n, d)) * (rng.random((n, d)) < shares[:, None])).astype(np.float32)


def padded_bcoo(A, spare):
    """As ``BCOO.fromdense`` with ``spare`` places too many."""
    indices = np.vstack([np.argwhere(A), np.tile(A.shape, (spare, 1))]).astype(np.int32)
    return BCOO(jax.device_put((np.pad(A[A != 0], (0, spare)), indices)), shape=A.shape)


def steps(solver, system, count=96):
    return jorka.solve(solver, system, KEY, max_steps=count, tol=None).x


SOLVERS = {
    "rka": jorka.rka(),
    "skm": jorka.skm(40),
    "quantile": jorka.quantile_orka(0.7, sample_size=9),
    "own rule": jorka.kaczmarz(lambda state, key: 299 * state.count + (state.x[0] > 9)),
    "box": jorka.projected(jorka.rka(), projections.box(np.linspace(-0.2, 0.01, 280), 0.1)),
    "cone": jorka.projected(jorka.kaczmarz(rules.cyclic()), projections.box(0.0, np.inf)),
}


@pytest.mark.parametrize(("uneven", "dither"), [(False, 1.0), (True, 0.0)])
@pytest.mark.parametrize("name", SOLVERS)
def test_sparse_and_dense_rows_give_one_iterate(name, uneven, dither):
    A, *bits = case(A=matrix(uneven=uneven), m=2, dither=dither).data
    wanted = steps(SOLVERS[name], jorka.one_bit(A, *bits))
    found = steps(SOLVERS[name], jorka.one_bit(sparse.csr_array(A), *bits))
    np.testing.assert_allclose(found, wanted, atol=2e-5)


def test_complex_rows_and_sampled_entries():
    A = matrix() + 1j * matrix(seed=1)
    entries = operators.entry_sampling((4, 5), np.arange(30) % 4, np.arange(30) % 5)
    for short, dense in (sparse.csr_array(A), A), (entries, entries.to_dense()):
        y = dense @ np.linspace(-1, 1, dense.shape[1])
        found, wanted = (steps(jorka.skm(8), jorka.equations(B, y)) for B in (short, dense))
        np.testing.assert_allclose(found, wanted, atol=2e-5)


def test_traced_uneven_rows_under_vmap_and_grad():
    A, y = matrix(40, 200), np.random.default_rng(1).normal(size=40).astype(np.float32)
    entries = padded_bcoo(A, 3)

    def total(data, is_sparse):
        B = BCOO((data, entries.indices), shape=A.shape)
        system = jorka.equations(B if is_sparse else B.todense(), y)
        run = jax.vmap(lambda key: jorka.solve(jorka.skm(3), system, key, max_steps=16, tol=None).x)
        return jnp.sin(run(jax.random.split(KEY, 3))).sum()

    found, wanted = (
        jax.jit(jax.value_and_grad(total), static_argnums=1)(entries.data, k) for k in (True, False)
    )
    np.testing.assert_allclose(found[0], wanted[0], rtol=1e-4)
    np.testing.assert_allclose(found[1], wanted[1], atol=1e-3)


@pytest.mark.parametrize("name", ["rka", "skm", "cone"])
def test_a_step_computes_nothing_of_the_signals_length(name):
    """Outside a loop that is seldom entered, only scatters into it have that shape."""
    system = jorka.one_bit(sparse.csr_array(matrix()), np.ones(300), 0.0)
    jaxpr = jax.make_jaxpr(SOLVERS[name].step)(first_state(SOLVERS[name], system), KEY)

    def long_results(jaxpr):
        for equation in jaxpr.eqns:
            inner = equation.params.get("jaxpr") or equation.params.get("call_jaxpr")
            if inner is not None:
                yield from long_results(getattr(inner, "jaxpr", inner))
            elif any(280 in result.aval.shape for result in equation.outvars):
                yield equation.primitive.name

    found = set(long_results(jaxpr.jaxpr))
    assert found and all(re.match("scatter|while", name) for name in found)


def test_noisy_ditherless_steps_do_not_fade_to_zero():
    A = sparse.csr_array(matrix(400, 8, uneven=False))
    system = jorka.one_bit(A, np.random.default_rng(0).random(400) < 0.5, 0.0)
    state, _ = scan_steps(jorka.rka(), system, 5001)
    assert np.linalg.norm(state.iterate) > 0.1


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("unit", [0, 1j])
def test_products_of_large_sparse_matrices(unit, uneven):
    A = matrix(uneven=uneven) + unit * matrix(uneven=uneven, seed=1)
    A[:, 7], A[:, 9] = 1 * uneven, 0
    x, y = A[5] + 1, A[:, 5] + 1
    products = jax.jit(lambda operator: (operator @ x, operator.rmatvec(jnp.asarray(y))))
    for stored in sparse.csc_array(A), padded_bcoo(A, 2):
        forward, adjoint = products(operators.as_operator(stored))
        np.testing.assert_allclose(forward, A @ x, atol=1e-4)
        np.testing.assert_allclose(adjoint, A.conj().T @ y, atol=1e-4)
    row_norms = jax.jit(lambda operator: operator.row_norms())
    for scale in 1.0, 1e-25:
        norms = row_norms(operators.as_operator(sparse.csr_array(A * scale)))
        np.testing.assert_allclose(np.asarray(norms) / scale, np.linalg.norm(A, axis=1), rtol=1e-5)


def test_matrices_with_equal_rows_stack_into_a_batch():
    def drawn(seed):
        columns = np.argsort(np.random.default_rng(seed).random((300, 280)))[:, :5]
        return sparse.csr_array((np.ones(1500), columns.ravel(), 5 * np.arange(301)), (300, 280))

    batch = jax.tree.map(lambda *p: np.stack(p), *(operators.as_operator(drawn(i)) for i in (0, 1)))
    sums = jax.jit(jax.vmap(lambda A: A.rmatvec(jnp.ones(300))))(batch)
    np.testing.assert_allclose(sums, [drawn(i).sum(0) for i in (0, 1)])
