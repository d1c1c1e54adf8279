"""Signal recovery from dithered one-bit samples, in JAX."""

from jorka import metrics, operators
from jorka._driver import Solution, solve
from jorka._recover import recover
from jorka._sampling import Bits, gaussian_dither, no_dither, sample, uniform_dither
from jorka._solvers.block_skm import block_skm
from jorka._solvers.cimmino import conjugate_cimmino
from jorka._solvers.kaczmarz import kaczmarz
from jorka._solvers.preconditioned import preconditioned, prskm
from jorka._solvers.protocol import Solver, State
from jorka._solvers.rka import rka
from jorka._solvers.skm import skm
from jorka._status import Status
from jorka._systems.build import equations, inequalities, intervals, one_bit
from jorka._systems.system import System

__version__ = "0.1.0"

__all__ = [
    "Bits",
    "Solution",
    "Solver",
    "State",
    "Status",
    "System",
    "block_skm",
    "conjugate_cimmino",
    "equations",
    "gaussian_dither",
    "inequalities",
    "intervals",
    "kaczmarz",
    "metrics",
    "no_dither",
    "one_bit",
    "operators",
    "preconditioned",
    "prskm",
    "recover",
    "rka",
    "sample",
    "skm",
    "solve",
    "uniform_dither",
]
