import jax
import jax.numpy as jnp
import numpy as np

from jorka._jax.control import repeat_while, run_if
from jorka._numerics.arithmetic import peaks


def test_run_if_skips_the_work_when_no_trial_wants_it():
    calls = []

    def work():
        jax.debug.callback(lambda: calls.append(1))
        return jnp.ones(())

    nested = jax.vmap(jax.vmap(lambda flag: run_if(flag, work, jnp.zeros(()))))
    assert not nested(jnp.zeros((2, 2), bool)).any()
    assert calls == []
    np.testing.assert_array_equal(nested(jnp.eye(2, dtype=bool)), np.eye(2))


def test_repeat_while_stops_each_trial_alone():
    doubled = jax.vmap(lambda start: repeat_while(lambda v: v < 10, lambda v: 2 * v, start))
    np.testing.assert_array_equal(doubled(jnp.array([1, 3, 11])), [16, 12, 11])


def test_peaks_keeps_nan_and_negative_values():
    values = -jnp.arange(1.0, 100_000.0)
    assert jax.jit(peaks)(values)[0] == -1
    assert np.isnan(jax.jit(peaks)(values.at[777].set(np.nan))[0])
