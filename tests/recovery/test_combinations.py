"""A plain call prepares in NumPy what ``jit`` traces, so the two must agree for any mix."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jorka
from jorka import operators, priors
from tests.cases import KEY, case

DATA = case(40, 16)
COMPLEX, ROWS = DATA.A + 1j * DATA.A[::-1], np.arange(13)
OPERATORS = {
    "selection": lambda: operators.entry_sampling((4, 4), *np.divmod(ROWS, 4)),
    "wide": lambda: DATA.A[:12],
    "sparse": lambda: sparse.csr_array(DATA.A * (DATA.A > 0)),
    "identity": lambda: operators.identity(16),
    "dct": lambda: operators.subsampled_dct(16, ROWS, sign_key=KEY),
    "function": lambda: operators.from_function(jnp.cumsum, 16),
    "real part": lambda: operators.real_part(COMPLEX),
}
PRIORS = {
    "sparse": priors.sparse(4),
    "default": None,
    "stationary": priors.stationary(),
    "total variation": priors.total_variation((4, 4)),
    "low rank": priors.low_rank((4, 4), 1),
}
OPTIONS = [{}, {"method": "matrix_free"}, {"offset": True}, {"robust": True}]
# Every pair, with the options in turn; the everyday tests take the first.
MIXES = [
    pytest.param(
        *pair, OPTIONS[i % 4], marks=[pytest.mark.exhaustive] * (i > 0), id=", ".join(pair)
    )
    for i, pair in enumerate(itertools.product(OPERATORS, PRIORS))
]


@pytest.mark.filterwarnings("ignore::jorka.RecoveryWarning")
@pytest.mark.parametrize(("operator", "prior", "options"), MIXES)
def test_a_plain_call_agrees_with_jit(operator, prior, options):
    A = operators.as_operator(OPERATORS[operator]())
    data = case(A=np.diag(A @ DATA.x), x=np.ones(A.shape[0]), m=12, noise=0.1)

    def run(A, *bits):
        stated = {"noise_std": 0.1, "noise": "measurement", "layout": "mn", "max_steps": 3}
        return jorka.recover(A, *bits, prior=PRIORS[prior], **stated, **options)

    plain, traced = run(A, *data.data[1:]), jax.jit(run)(A, *data.data[1:])
    assert plain.status == traced.status
    assert (abs(plain.x - traced.x) <= 0.1 * traced.std).all()
    np.testing.assert_allclose(plain.std.mean(), traced.std.mean(), rtol=0.2)
