"""Pictures of vector fields."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import create_stokes_model, create_test_model

import dd_ocp
from dd_ocp._app.output.pictures import plots, vectors
from dd_ocp._app.output.pictures.sampling import SurfaceSampler


def create_beam_model(comm, dim):
    """Create a cantilever beam that is bent by a traction control on its top."""
    zero = [0] * (dim - 1)
    return create_test_model(
        comm=comm,
        mesh={"cells": [6, 2, 2][:dim], "box": [[0] * dim, [3, 1, 1][:dim]]},
        state={"equation": "elasticity", "young": 10, "poisson": 0.3},
        boundary=[{"on": "left", "dirichlet": [0, *zero]}],
        control={"kind": "neumann", "on": "top"},
        objective={"target": [*zero, "0.0008*x^2"]},
    )


def draw_panels(monkeypatch, case):
    """Solve and draw ``case``, and return the axes by title on rank 0."""
    figures = []
    monkeypatch.setattr(plots, "render_png", lambda figure: figures.append(figure) or b"")
    plots.plot_overview(dd_ocp.solve(case.problem, "direct"), case.target, None, [], {})
    return {axes.get_title(): axes for figure in figures for axes in figure.axes}


def get_artist_types(axes):
    return {type(artist).__name__ for artist in axes.collections}


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("cell", ["hexahedron", "tetrahedron"])
def test_surface_covers_boundary_and_samples_vertex_values(comm, cell):
    msh = mesh.create_unit_cube(comm, 2, 3, 2, mesh.CellType[cell])
    f = fem.Function(fem.functionspace(msh, ("P", 2, (3,))))
    f.interpolate(lambda x: x[::-1] ** 2)
    surface = SurfaceSampler(msh)
    corners, values = surface.corners, surface.sample_field(f)
    coordinates = surface.sample_field(ufl.SpatialCoordinate(msh))
    areas = np.linalg.norm(np.cross(corners, np.roll(corners, 1, axis=1)).sum(axis=1), axis=1) / 2
    assert comm.allreduce(areas.sum()) == pytest.approx(6)
    assert np.allclose(values, corners[..., ::-1] ** 2)
    assert np.allclose(coordinates, corners, atol=1e-3)


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize("dim", [2, 3])
def test_elastic_body_is_drawn_deformed_with_its_target(comm, monkeypatch, dim):
    panels = draw_panels(monkeypatch, create_beam_model(comm, dim))
    if comm.rank == 0:
        axes = panels["deformed, magnified 50 times (red: target)"]
        assert get_artist_types(panels["control"]) & {"Quiver", "Line3DCollection"}
        if dim == 2:
            tip = np.vstack(axes.collections[-1].get_segments()).max(axis=0)
            assert tip == pytest.approx([3, 1 + 50 * 0.0072], rel=1e-2)
        else:
            assert get_artist_types(axes) == {"Poly3DCollection", "Line3DCollection"}


def test_flow_is_drawn_with_streamlines_and_control_with_arrows(comm, monkeypatch):
    monkeypatch.setattr("dd_ocp._app.output.pictures.sampling._PIXEL_COUNT", 800)
    panels = draw_panels(monkeypatch, create_stokes_model(cells=4))
    assert (
        get_artist_types(panels["state"])
        == get_artist_types(panels["target"])
        == {"LineCollection"}
    )
    assert get_artist_types(panels["control"]) == {"Quiver"}


def test_temperature_field_is_not_classified_as_pressure(comm):
    base = create_beam_model(comm, 2).problem
    heat = fem.Function(fem.functionspace(base.state.function_space.mesh, ("P", 1)))
    conduction = ufl.inner(ufl.grad(heat), ufl.grad(ufl.TestFunction(heat.function_space)))
    pde, states = [base.pde, conduction * ufl.dx], [base.state, heat]
    spec = dd_ocp.ControlProblem(base.cost, pde, state=states, control=base.control).spec()
    assert vectors.infer_state_kind(spec, [(2,), ()]) is vectors.StateKind.DISPLACEMENT
