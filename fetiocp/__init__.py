"""PDE-constrained optimization on FEniCSx, by domain decomposition."""

import fetiocp._startup  # noqa: F401  (starts MPI before anything else loads)
from fetiocp.decomposition.decomposition import Decomposition, decompose
from fetiocp.errors import ConvergenceError, FetiocpError, InputError
from fetiocp.meshes import Domain, box, interval, read_mesh, rectangle
from fetiocp.methods.adaptive.master import PrecisionRules, solve_adaptive
from fetiocp.methods.adaptive.solvers import Schwarz
from fetiocp.methods.augmented_lagrangian import AugmentedLagrangian, contraction_factor
from fetiocp.methods.direct import Direct
from fetiocp.methods.fetidp import FETIDP
from fetiocp.methods.multigrid import Multigrid
from fetiocp.methods.reduced import Reduced
from fetiocp.methods.simulate import simulate
from fetiocp.methods.solve import solve
from fetiocp.methods.space_time import SpaceTime
from fetiocp.methods.time_windows import TimeWindows
from fetiocp.problems.conditions import Continuity, DirichletControl
from fetiocp.problems.constraints import Constraint
from fetiocp.problems.problem import Problem
from fetiocp.problems.resampling import interpolate
from fetiocp.problems.sampling import evaluate
from fetiocp.problems.sensors import Sensors
from fetiocp.problems.steady import Steady
from fetiocp.problems.taylor import taylor_test
from fetiocp.problems.transient import TransientProblem
from fetiocp.results.result import Result, load

__all__ = [
    "FETIDP",
    "AugmentedLagrangian",
    "Constraint",
    "Continuity",
    "ConvergenceError",
    "Decomposition",
    "Direct",
    "DirichletControl",
    "Domain",
    "FetiocpError",
    "InputError",
    "Multigrid",
    "PrecisionRules",
    "Problem",
    "Reduced",
    "Result",
    "Schwarz",
    "Sensors",
    "SpaceTime",
    "Steady",
    "TimeWindows",
    "TransientProblem",
    "box",
    "contraction_factor",
    "decompose",
    "evaluate",
    "interpolate",
    "interval",
    "load",
    "read_mesh",
    "rectangle",
    "simulate",
    "solve",
    "solve_adaptive",
    "taylor_test",
]
