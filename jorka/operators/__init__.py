"""Sensing operators, accepted wherever a matrix ``A`` is."""

from jorka.operators._base import Operator
from jorka.operators._convert import as_operator
from jorka.operators._product import compose, stack

__all__ = ["Operator", "as_operator", "compose", "stack"]
