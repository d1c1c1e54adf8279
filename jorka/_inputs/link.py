"""A user's law for a bit."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jorka._jax.functions import user_function, with_staged_functions
from jorka._jax.pytree import Bound
from jorka._jax.types import Link
from jorka._numerics.arithmetic import is_complex, real_dtype

NOT_A_CHANCE = "link must give a chance from 0 to 1, and never NaN, for every real input"
# A bit that a link rules out gets this chance, which leaves the iteration a number.
LEAST_CHANCE = 1e-30
# For each of jorka's own links, the log chance of a bit: see log_chances_at.
LOG_FORMS: dict[Callable[..., Array], Callable[..., Array]] = {}


def checked_link(link: Link, dtype: DTypeLike = float) -> Callable[[Array], Array]:
    """As an argument of ``jit``, for :func:`chances_at`."""
    if not callable(link):
        raise TypeError(
            f"link must be a function from A x - threshold to the chance of +1, such as "
            f"jorka.links.logistic(); got {link!r}."
        )
    return user_function(link, jax.ShapeDtypeStruct((1,), real_dtype(dtype)))


def staged_link(link: Any) -> Bound:
    """A checked one, traced once for all the programs of a call."""
    try:
        return with_staged_functions(link)
    except Exception as error:
        raise TypeError(
            "link must be a JAX function of one array; write it with jax.numpy, or call one of "
            "jorka.links, as in link=links.logistic()."
        ) from error


def chances_at(link: Link, u: Array) -> Array:
    """A user's function sees one entry at a time, so that one trace serves every shape."""
    if isinstance(link, Bound):
        return link(u)

    def of_entry(entry: Array) -> Array:
        chance = link(entry)
        if getattr(chance, "shape", None) != (1,) or is_complex(chance.dtype):
            raise ValueError(
                "link must give one real chance for each entry of its input, but for shape (1,) "
                f"it gave {jax.tree.map(jax.typeof, chance)}."
            )
        return chance.astype(u.dtype)

    # A reshape would keep XLA from vectorising it.
    each = functools.reduce(lambda inner, _: jax.vmap(inner, 1, 1), u.shape, of_entry)
    return each(u[None])[0]


def log_chances_at(link: Link, u: Array, is_up: Array | bool) -> Array:
    """Those of +1 where ``is_up``, and of -1 elsewhere."""
    if isinstance(link, Bound):
        return LOG_FORMS[link.function](*link.arrays, u, is_up)
    chance = jnp.clip(chances_at(link, u), 0, 1)
    return jnp.log(jnp.maximum(jnp.where(is_up, chance, 1 - chance), LEAST_CHANCE))


def are_chances(values: Array) -> Array:
    """A sum of chances may pass 1 by its rounding."""
    return (values >= -1e-6) & (values <= 1 + 1e-6)
