"""What is known of the signal, for ``recover(..., prior=...)``.

A prior is a pytree, stated in the signal's own units. Whatever is ``None`` or ``"auto"`` is
learned from the bits, so there is no weight to tune.
"""

from jorka.priors._base import Prior
from jorka.priors._bounded import bounded
from jorka.priors._denoiser import denoiser
from jorka.priors._discrete import discrete
from jorka.priors._flat import flat
from jorka.priors._gaussian import gaussian
from jorka.priors._image import image
from jorka.priors._low_rank import low_rank
from jorka.priors._sparse import sparse
from jorka.priors._stationary import stationary
from jorka.priors._total_variation import total_variation

__all__ = [
    "Prior",
    "bounded",
    "denoiser",
    "discrete",
    "flat",
    "gaussian",
    "image",
    "low_rank",
    "sparse",
    "stationary",
    "total_variation",
]
