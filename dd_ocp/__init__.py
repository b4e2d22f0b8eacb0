"""All-at-once solvers for PDE-constrained optimal control, on FEniCSx, PETSc and MPI.

The names below and those in :mod:`dd_ocp.pc` are public; everything else may change. Importing
the package installs a ``sys.excepthook`` that ends the MPI job when one rank fails.
"""

__version__ = "0.1.0"

from dd_ocp._base import startup as _startup

with _startup.suspend_gc_for_imports():
    _startup.import_dolfinx()

    from dd_ocp import pc
    from dd_ocp._app.output.saving import save
    from dd_ocp._app.output.schedule_files import read_schedules
    from dd_ocp._assembly.series import Series
    from dd_ocp._base.abort import install_exception_hook as _install_exception_hook
    from dd_ocp._base.diagnostics import OcpWarning
    from dd_ocp._base.errors import ConvergenceError, InputError, OcpError
    from dd_ocp._base.ufl_patches import install_ufl_caches as _install_ufl_caches
    from dd_ocp._formulation.constraints import Bound, Integral
    from dd_ocp._formulation.observations import Observations
    from dd_ocp._formulation.problem import ControlProblem
    from dd_ocp._formulation.scalar_parameters import parameters
    from dd_ocp._formulation.time import Time
    from dd_ocp._geometry.files.reading import read_mesh
    from dd_ocp._geometry.tagged import TaggedMesh
    from dd_ocp._linear.spectrum import condition_number, spectrum
    from dd_ocp._linear.sqmr import SymmetricQMR
    from dd_ocp._models.kinematics import Kinematics
    from dd_ocp._models.stabilization import supg
    from dd_ocp._optimize.open_system import optimality_system
    from dd_ocp._optimize.result import Result
    from dd_ocp._optimize.solve import Solver, check_derivatives, forward, solve
    from dd_ocp._optimize.tools.discrepancy import choose_alpha
    from dd_ocp._preconditioners.substructuring.broken import broken_space
    from dd_ocp._system.block_operator import BlockOperator

__all__ = [
    "BlockOperator",
    "Bound",
    "ControlProblem",
    "ConvergenceError",
    "InputError",
    "Integral",
    "Kinematics",
    "Observations",
    "OcpError",
    "OcpWarning",
    "Result",
    "Series",
    "Solver",
    "SymmetricQMR",
    "TaggedMesh",
    "Time",
    "broken_space",
    "check_derivatives",
    "choose_alpha",
    "condition_number",
    "forward",
    "optimality_system",
    "parameters",
    "pc",
    "read_mesh",
    "read_schedules",
    "save",
    "solve",
    "spectrum",
    "supg",
]

_install_exception_hook()
_install_ufl_caches()
