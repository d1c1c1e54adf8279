"""The paper's formulas, and a Cramér-Rao bound. Constants that it leaves open are arguments.

Numbers are those printed in the paper. Each function says where its formula holds.
"""

from jorka.theory._convergence import (
    block_skm_bound,
    gaussian_orka_bound,
    ht_orka_bound,
    lipschitz_bound,
    noisy_rka_bound,
    orka_bound,
    prskm_bound,
    rip_orka_bound,
    rka_bound,
    rka_steps,
    scaled_condition_number,
)
from jorka.theory._finite_volume import (
    average_distance,
    dct_failure_probability,
    dither_scale,
    error_radius,
    expected_average_distance,
    failure_probability,
    gaussian_complexity,
    low_rank_samples,
    mean_average_distance,
    required_samples,
    sparse_samples,
)
from jorka.theory._information import cramer_rao

__all__ = [
    "average_distance",
    "block_skm_bound",
    "cramer_rao",
    "dct_failure_probability",
    "dither_scale",
    "error_radius",
    "expected_average_distance",
    "failure_probability",
    "gaussian_complexity",
    "gaussian_orka_bound",
    "ht_orka_bound",
    "lipschitz_bound",
    "low_rank_samples",
    "mean_average_distance",
    "noisy_rka_bound",
    "orka_bound",
    "prskm_bound",
    "required_samples",
    "rip_orka_bound",
    "rka_bound",
    "rka_steps",
    "scaled_condition_number",
    "sparse_samples",
]
