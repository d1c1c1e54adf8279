"""What lets a fit iterate and decide in NumPy, where that costs no compiling."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import lax

from jorka._jax.backend import is_cpu
from jorka._jax.control import select
from jorka._jax.host import fits_host, to_device, with_numpy
from jorka._jax.programs import jit_on_any_mesh, numpy_or_jit

F = TypeVar("F", bound=Callable[..., Any])

as_complex = with_numpy(lambda real, imaginary: real + 1j * imaginary)(lax.complex)
# In NumPy the two may differ in shape.
either = with_numpy(lambda flag, chosen, otherwise: chosen if flag else otherwise)(select)


def numpy_on_cpu(*static_argnums: int) -> Callable[[F], F]:
    """As ``numpy_or_jit``, for work that an accelerator should get. The results are JAX's."""

    def decorate(function: F) -> Any:
        on_host = numpy_or_jit(*static_argnums)(function)
        compiled = jit_on_any_mesh(*static_argnums, quick=False)(function)
        return lambda *args: (
            to_device(on_host(*args)) if is_cpu() and fits_host(args) else compiled(*args)
        )

    return decorate
