"""A problem file made ready to solve: its mesh, its model and its solver settings."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dd_ocp._app.problem_file import schema
from dd_ocp._app.problem_file.alpha_selection import select_alpha
from dd_ocp._app.problem_file.balance import FluxBalance
from dd_ocp._app.problem_file.capacity import check_box, check_capacity
from dd_ocp._app.problem_file.loading import load_problem_file, resolve_path
from dd_ocp._app.problem_file.model import ProblemModel
from dd_ocp._app.problem_file.solver_keys import check_solver, split_arguments
from dd_ocp._app.slices import parse_slices
from dd_ocp._base.diagnostics import record_warnings
from dd_ocp._base.errors import InputError, NotFiniteError, add_error_context
from dd_ocp._base.parallel import run_on_root
from dd_ocp._base.report import ProgressLogger
from dd_ocp._discrete.evaluation import as_points
from dd_ocp._discrete.sensors import locate_sensors
from dd_ocp._formulation.observations import Observations
from dd_ocp._formulation.problem import ControlProblem
from dd_ocp._geometry.files.reading import load_mesh
from dd_ocp._geometry.refinement import refine_mesh
from dd_ocp._geometry.structured import count_cells_per_box, create_box_mesh, get_default_cell_type
from dd_ocp._geometry.tagged import TaggedMesh, compute_bounding_box, get_geometric_dimension
from dd_ocp._optimize.solve import Solver
from dd_ocp._preconditioners.schwarz.config import Schwarz
from dd_ocp._preconditioners.substructuring.configs import RobinRobin

# A coarse mesh of up to this many boxes is cheap, and may have more cells than the fine mesh.
_COARSE_BOX_ALLOWANCE = 100_000
_BOX_MESH_SPEEDUP = 10  # boxes created in the time that other phases need per cell


class _TimedSolver(Solver):
    """A solver whose first result includes the time spent building the problem.

    Its results also list the warnings issued while building the problem.
    """

    def __init__(
        self,
        problem: ControlProblem,
        setup_report: ProgressLogger,
        case_warnings: Sequence[str],
        allow_direct_fallback: bool,
        **options: Any,
    ) -> None:
        super().__init__(problem, **options)
        self._settings = replace(
            self._settings, rescue=allow_direct_fallback or not self._settings.preconditioner_config
        )
        assert self._report
        self._report.merge_timings(setup_report.get_timings())
        self._setup_warnings[:0] = case_warnings


class ProblemCase:
    """Reads a problem file, and builds its mesh, model and solver options. Collective.

    Args:
        path: The problem file.
        overrides: Assignments of the form ``KEY=VALUE``.
        comm: The communicator.
        report: Receives progress lines and timings.
        spec: The file's content, if it has been read already.
        mesh_cache: Stores the last mesh for the next case of the same file.
    """

    def __init__(
        self,
        path: Path,
        overrides: Sequence[str],
        comm: MPI.Comm,
        report: ProgressLogger,
        *,
        spec: schema.ProblemFile | None = None,
        mesh_cache: dict[str, TaggedMesh] | None = None,
    ) -> None:
        self._path, self._comm, self._report = path, comm, report
        self.spec: schema.ProblemFile = spec or run_on_root(
            comm, lambda: load_problem_file(path, overrides)
        )
        run_on_root(comm, lambda: check_solver(self.spec))
        with record_warnings() as self.warnings:
            self._build_model({} if mesh_cache is None else mesh_cache)

    def _build_model(self, mesh_cache: dict[str, TaggedMesh]) -> None:
        path, comm, report = self._path, self._comm, self._report
        observations = None
        if self.spec.objective.points is not None:
            observations = Observations.from_csv(
                resolve_path(path, self.spec.objective.points),
                comm,
                sigma=self.spec.objective.sigma,
                units=self.spec.objective.units,
            )
        with report.time_phase("mesh"):
            key = repr(self.spec.mesh)
            if is_cached := key in mesh_cache:
                self.domain = mesh_cache[key]
            else:
                mesh_cache.clear()
                self.domain = mesh_cache[key] = self._create_mesh(self.spec.mesh)
        topology = self.domain.mesh.topology
        cell_count = topology.index_map(topology.dim).size_global
        if is_cached:  # the degree may be higher than in the previous case
            check_capacity(comm, self.spec, topology.cell_name(), cell_count)
        report.log_message(f"mesh of {cell_count:,} cells ({topology.cell_name()})")
        report.log_slow_task("preparing the forms", cell_count)
        with report.time_phase("assemble"):
            self.model = ProblemModel(self.spec, self.domain, observations)
            if points := self.spec.output.points:
                locate_sensors(
                    as_points(points, self.domain.mesh, "output.points"), self.domain.mesh
                )
        with report.time_phase("setup"), add_error_context("solver"):
            self.options = self._create_solver_options(self.spec.solver)
        with add_error_context("output.slices"):
            parse_slices(self.spec.output.slices, self.domain.mesh)

    def resolve_auto_alpha(self) -> None:
        """Select each ``alpha`` that is ``"auto"``. The time counts towards the solve phase."""
        tolerance = self.spec.objective.tolerance
        if not any(builder.spec.alpha == "auto" for builder in self.model.control_builders):
            return
        assert tolerance
        with (
            self._report.time_phase("solve"),
            self.map_errors_to_keys(),
            record_warnings() as messages,
        ):
            select_alpha(
                self.model, Solver(self.model.problem, **self.options), tolerance, self._report
            )
        self.warnings += messages

    @cached_property
    def balance(self) -> FluxBalance:
        """The evaluator of a result's boundary fluxes and balance."""
        return FluxBalance(self.spec, self.domain, self.model)

    def create_solver(self, allow_direct_fallback: bool = True, **extra_options: Any) -> Solver:
        """Create a solver whose first result includes the setup time so far.

        Args:
            allow_direct_fallback: Whether a preconditioner that the file names may fall back to
                MUMPS.
            extra_options: Additional arguments of ``dd_ocp.Solver``.
        """
        options = self.options | extra_options | {"verbose": self._report.verbose}
        return _TimedSolver(
            self.model.problem, self._report, self.warnings, allow_direct_fallback, **options
        )

    @contextmanager
    def map_errors_to_keys(self) -> Iterator[None]:
        """Re-raise NaN, infinity and overflow errors with the problem-file key that caused them."""
        try:
            yield
        except NotFiniteError as error:
            raise self.model.coefficients.locate_nonfinite_key(error) from None
        except OverflowError:
            raise InputError(
                "the sizes of mesh.box, control.alpha or the coefficients overflow double "
                "precision: choose other units"
            ) from None

    def _create_mesh(self, spec: schema.MeshTable) -> TaggedMesh:
        if spec.cells:
            cells = [count * 2**spec.refine for count in spec.cells]
            shape = spec.cell or get_default_cell_type(len(cells))
            check_capacity(
                self._comm, self.spec, shape, math.prod(cells) * count_cells_per_box(shape)
            )
            box = spec.box
            if spec.scale != 1:
                box = [
                    [spec.scale * x for x in corner]
                    for corner in box or ([0] * len(cells), [1] * len(cells))
                ]
            if box:
                check_box(box, cells)
            self._report.log_slow_task("making the mesh", math.prod(cells) / _BOX_MESH_SPEEDUP)
            return create_box_mesh(self._comm, cells, box, spec.cell)
        assert spec.file is not None
        facet_file = resolve_path(self._path, spec.facet_file) if spec.facet_file else None
        file = resolve_path(self._path, spec.file)
        self._report.log_message(f"reading {file}")
        domain: TaggedMesh = load_mesh(
            self._comm, file, facet_file, periodic=spec.periodic, cracks=spec.cracks
        )
        domain.mesh.geometry.x[:] *= spec.scale
        topology = domain.mesh.topology
        count = topology.index_map(topology.dim).size_global * 2 ** (topology.dim * spec.refine)
        check_capacity(self._comm, self.spec, topology.cell_name(), count)
        if spec.refine:
            self._report.log_slow_task("refining the mesh", count)
        with add_error_context("mesh.refine"):
            for _ in range(spec.refine):
                domain = refine_mesh(domain)
        return domain

    def _create_solver_options(self, spec: schema.SolverTable) -> dict[str, Any]:
        solver_arguments, config_type, config_arguments = split_arguments(spec)
        if config_type is RobinRobin and self.model.transport:
            config_arguments["advection"] = self.model.transport.advection
        if config_type is Schwarz and isinstance(config_arguments.get("coarse"), list):
            msh = self.domain.mesh
            if len(config_arguments["coarse"]) != get_geometric_dimension(msh):
                raise InputError(
                    f"coarse must be true, false or {get_geometric_dimension(msh)} counts of cells"
                )
            shape = msh.topology.cell_name()
            fine_cell_map = msh.topology.index_map(msh.topology.dim)
            if math.prod(config_arguments["coarse"]) > max(
                fine_cell_map.size_global, _COARSE_BOX_ALLOWANCE
            ):
                raise InputError(
                    f"coarse has more boxes than the mesh has cells ({fine_cell_map.size_global:,})"
                )
            box = compute_bounding_box(msh)[:, : get_geometric_dimension(msh)].tolist()
            config_arguments["coarse"] = create_box_mesh(
                self._comm, config_arguments["coarse"], box, shape
            ).mesh
        return solver_arguments | (
            {"preconditioner": config_type(**config_arguments)} if config_type else {}
        )
