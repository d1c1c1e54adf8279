"""Working with JAX: compiling, control flow, pytrees, keys, and what can stay in NumPy."""

from jorka._jax.control import any_trial, cond, each, repeat_while, run_if, scan, select
from jorka._jax.display import prints_as_call
from jorka._jax.functions import user_function, with_staged_functions
from jorka._jax.host import (
    as_python,
    constant,
    fits_host,
    in_trace,
    is_traced,
    to_device,
    uses_numpy,
    xp,
)
from jorka._jax.implicit import at_fixed_point, differentiated_as, with_leaves
from jorka._jax.keys import (
    batch_invariant,
    fixed_noise,
    fixed_normal,
    fixed_signs,
    fold_each,
    own_key,
)
from jorka._jax.programs import jit_on_any_mesh, numpy_or_jit
from jorka._jax.pytree import PyTree, bind, static
