"""The kinds of thing that users pass, for annotations."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from jax import Array


class Shaped(Protocol):
    """An array of any library, a table, packed bits, levels, a sparse matrix or an operator."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class Structured(Protocol):
    """Lineax's operators."""

    def in_structure(self) -> Any: ...


# Single values that may be traced.
Scalar = float | np.number[Any] | Array
Count = int | np.integer[Any] | Array
Flag = bool | np.bool_ | Array
ArrayLike = Shaped | complex | Sequence[Any]
MatrixLike = Shaped | Structured | Sequence[Any]
Link = Callable[[Array], Array]
