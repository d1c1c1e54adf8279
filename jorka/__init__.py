"""Signal recovery from dithered one-bit samples, in JAX."""

from jorka import (
    adaptive,
    baselines,
    links,
    metrics,
    modulo,
    operators,
    plot,
    priors,
    problems,
    projections,
    rules,
    sigma_delta,
    spectra,
    streams,
    theory,
)
from jorka._driver import Solution, solve
from jorka._inputs.levels import levels
from jorka._inputs.packed import packed
from jorka._recover.estimate import Estimate
from jorka._recover.phase_retrieval import phase_retrieval
from jorka._recover.posterior import Posterior, posterior
from jorka._recover.recover import recover, recover_system
from jorka._sampling import Bits, gaussian_dither, no_dither, sample, uniform_dither
from jorka._solvers.averaged import averaged
from jorka._solvers.block_skm import block_skm
from jorka._solvers.cimmino import conjugate_cimmino
from jorka._solvers.extended import extended_kaczmarz
from jorka._solvers.factored import factored_orka
from jorka._solvers.kaczmarz import kaczmarz
from jorka._solvers.preconditioned import preconditioned, prskm
from jorka._solvers.projected import projected
from jorka._solvers.protocol import Solver, SplitSolver, State
from jorka._solvers.quantile import quantile_orka
from jorka._solvers.rka import rka
from jorka._solvers.skm import skm
from jorka._solvers.structured import ht_orka, st_orka, svp_orka
from jorka._solvers.variant import Constraint, RowSolver
from jorka._status import RecoveryWarning, Status
from jorka._sweep.result import SweepResult
from jorka._sweep.sweep import sweep
from jorka._systems.build import equations, inequalities, intervals, one_bit
from jorka._systems.system import System

__version__ = "0.1.0"

__all__ = [
    "Bits",
    "Constraint",
    "Estimate",
    "Posterior",
    "RecoveryWarning",
    "RowSolver",
    "Solution",
    "Solver",
    "SplitSolver",
    "State",
    "Status",
    "SweepResult",
    "System",
    "adaptive",
    "averaged",
    "baselines",
    "block_skm",
    "conjugate_cimmino",
    "equations",
    "extended_kaczmarz",
    "factored_orka",
    "gaussian_dither",
    "ht_orka",
    "inequalities",
    "intervals",
    "kaczmarz",
    "levels",
    "links",
    "metrics",
    "modulo",
    "no_dither",
    "one_bit",
    "operators",
    "packed",
    "phase_retrieval",
    "plot",
    "posterior",
    "preconditioned",
    "priors",
    "problems",
    "projected",
    "projections",
    "prskm",
    "quantile_orka",
    "recover",
    "recover_system",
    "rka",
    "rules",
    "sample",
    "sigma_delta",
    "skm",
    "solve",
    "spectra",
    "st_orka",
    "streams",
    "svp_orka",
    "sweep",
    "theory",
    "uniform_dither",
]
