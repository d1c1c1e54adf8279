"""Signals from the bits of squared magnitudes."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jorka
from jorka import RecoveryWarning, Status, operators, projections
from tests.cases import KEY, error_db, mean_db, sparse_vector

retrieve = functools.partial(jorka.phase_retrieval, noise="measurement")


def normal(rng, shape, is_complex):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] if is_complex else rng.normal(size=shape)


def bits_of(rng, values, m=20, noise=0.0, jitter=0.0):
    y = np.abs(values) ** 2
    thresholds = rng.uniform(0, np.quantile(y, 0.95), (m, len(y)))
    errors = noise * rng.normal(size=len(y)) + jitter * rng.normal(size=(m, len(y)))
    return y + y.mean() * errors >= thresholds, thresholds


def aligned(estimate, x):
    return np.ravel(estimate) * np.sign(np.vdot(estimate, x))


def stated_db(estimate, x):
    return 10 * np.log10(np.sum(estimate.std**2) / np.sum(np.abs(x) ** 2))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_it_is_as_good_as_knowing_the_phases(is_complex, noise):
    rng, errors, stated, told, levels = np.random.default_rng(0), [], [], [], []
    for _ in range(8):
        A, x = normal(rng, (240, 24), is_complex), normal(rng, (24,), is_complex)
        signs, thresholds = bits_of(rng, z := A @ x, noise=noise)
        found = retrieve(A, signs, thresholds)
        assert found.status == Status.CONVERGED
        errors.append(error_db(aligned(found.x, x), x))
        stated.append(stated_db(found, x))
        levels.append(found.noise_std / np.mean(abs(z) ** 2))
        # The intensities are linear in x about the truth.
        tangent = operators.real_part(2 * z.conj()[:, None] * A)
        best = jorka.recover(tangent, signs, thresholds + abs(z) ** 2, noise="measurement")
        told.append(error_db(aligned(best.x, x), x))
    assert mean_db(errors) < mean_db(told) + 0.7
    assert abs(mean_db(errors) - mean_db(stated)) < 1.5
    assert np.mean(levels) == pytest.approx(noise, abs=0.02)


def test_too_few_bits_or_several_answers_are_never_a_confident_mistake():
    rng = np.random.default_rng(0)
    # Rows of zeros make the problems of one size. A plain spectrum fits very many signals.
    matrices = [
        normal(rng, (240, 24), True) * (np.arange(240) < n)[:, None] for n in range(24, 72, 8)
    ]
    matrices += [np.fft.fft(np.eye(240))[:, :24]] * 4
    statuses = []
    for A in matrices:
        x = normal(rng, (24,), True)
        with warnings.catch_warnings(action="ignore", category=RecoveryWarning):
            found = retrieve(A, *bits_of(rng, A @ x))
        statuses.append(found.status)
        assert found.status or error_db(aligned(found.x, x), x) < stated_db(found, x) + 6
    assert all(statuses[:2] + statuses[-4:])


def test_coded_diffraction_needs_only_ffts():
    rng = np.random.default_rng(0)
    masks, x = 1j ** rng.integers(0, 4, (6, 36, 36)), normal(rng, (36, 36), True)
    A = operators.from_function(lambda x, m: jnp.fft.fft2(m * x), x.shape, masks, dtype=complex)
    found = retrieve(A, *bits_of(rng, np.fft.fft2(masks * x).ravel()), shape=x.shape)
    assert (found.status, found.x.shape) == (Status.CONVERGED, x.shape)
    assert (
        stated_db(found, x) - 1 < error_db(aligned(found.x, x), x) < stated_db(found, x) + 1 < -28
    )


def test_each_trial_of_a_sparse_batch_has_its_own_noise_and_status():
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(120, 60)), sparse_vector(60, 4)
    shared, own = bits_of(rng, A @ x, 8), bits_of(rng, A @ x, 8, jitter=0.3)
    trials = [shared, own, (shared[0], shared[1] * np.nan), (shared[0] | True, 0 * shared[1])]
    signs, thresholds = map(np.stack, zip(*trials, strict=True))
    batch = jax.vmap(lambda *b: jorka.phase_retrieval(A, *b, sparsity=4))(signs, thresholds)
    names = [Status(status).name for status in batch.status.tolist()]
    assert names == ["CONVERGED", "CONVERGED", "INVALID_INPUT", "UNBOUNDED"]
    assert all(error_db(aligned(estimate, x), x) < -25 for estimate in batch.x[:2])
    np.testing.assert_allclose(
        batch.comparator_std[:2] / np.mean((A @ x) ** 2), [0, 0.3], atol=0.07
    )
    assert not batch.x[2:].any()


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scaling_changes_nothing(scale):
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(240, 24)), rng.normal(size=24)
    signs, thresholds = bits_of(rng, A @ x)
    plain, scaled = (retrieve(A / s, signs, s**2 * thresholds) for s in (1, scale))
    np.testing.assert_allclose(scaled.x / scale**2, plain.x, atol=1e-3)


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_lifted_problem_suits_the_orka_solvers(is_complex):
    rng = np.random.default_rng(0)
    A, x, X = (normal(rng, shape, is_complex) for shape in ((200, 4), (4,), (4, 4)))
    lifted, rows = operators.lifted(A), np.einsum("ni,nj->nij", A, A.conj()).reshape(200, -1)
    np.testing.assert_allclose(lifted @ X.ravel(), (rows @ X.ravel()).real, atol=1e-4)
    np.testing.assert_allclose(lifted.rmatvec(jnp.ones(200)), rows.conj().sum(0), atol=1e-3)
    np.testing.assert_allclose(lifted.rows(jnp.arange(3)), rows[:3], atol=1e-5)
    np.testing.assert_allclose(lifted.row_norms(), np.linalg.norm(rows, axis=1), rtol=1e-5)
    solver = jorka.projected(jorka.block_skm(), projections.positive_semidefinite())
    found = jorka.solve(solver, jorka.one_bit(lifted, *bits_of(rng, A @ x)), KEY, max_steps=1000)
    assert error_db(found.x, np.outer(x, x.conj())) < -25


def test_bad_input_is_named():
    A, signs = np.ones((4, 2)) * 1j, np.ones(4)
    with pytest.raises(TypeError, match="signs must be real"):
        jorka.phase_retrieval(A, signs * (1 + 1j), 1.0)
    with pytest.raises(ValueError, match="method must be"):
        jorka.phase_retrieval(A, signs, 1.0, method="message_passing")
    with pytest.raises(ValueError, match="use phase_retrieval"):
        operators.lifted(operators.identity(2**14))
