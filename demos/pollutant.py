"""Keep a pollutant out of a protected zone, by treating the water upstream of it.

The flow is strong (Peclet number 3,000), so the equation is stabilised by SUPG and solved by
two-level Robin-Robin.

    mpirun -n 2 python demos/pollutant.py
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from mpi4py import MPI

import dd_ocp

comm, cells, boxes = MPI.COMM_WORLD, (240, 80), (15, 5)
river = dd_ocp.TaggedMesh(mesh.create_rectangle(comm, [[0, 0], [3, 1]], cells))
V = fem.functionspace(river.mesh, ("Lagrange", 1))
c, v = fem.Function(V), ufl.TestFunction(V)
removal = fem.Function(dd_ocp.broken_space(V, boxes))  # no control unknowns on the interface

x, y = ufl.SpatialCoordinate(river.mesh)
flow, eps = ufl.curl(y + 0.2 * ufl.sin(ufl.pi * y) * ufl.sin(ufl.pi * x)), 1e-3
spill = 10 * ufl.exp(-((x - 0.25) ** 2 + (y - 0.4) ** 2) / 0.01)
plant, zone = river.dx("1 < x < 1.6"), river.dx("(x - 2.45)^2 + (y - 0.4)^2 < 0.02")

transport = ufl.dot(flow, ufl.grad(c)) - spill
pde = (eps * ufl.inner(ufl.grad(c), ufl.grad(v)) + transport * v) * ufl.dx + removal * v * plant
pde += dd_ocp.supg(transport - eps * ufl.div(ufl.grad(c)), v, flow, eps)
pde += dd_ocp.supg(removal, v, flow, eps, dx=plant)
cost = 0.5 * c**2 * zone + 0.5 * 1e-3 * removal**2 * plant

clean_inflow = fem.dirichletbc(0.0, river.dofs(V, "left"), V)
problem = dd_ocp.ControlProblem(cost, pde, state=c, control=removal, bcs=[clean_inflow])
result = dd_ocp.solve(problem, dd_ocp.pc.RobinRobin(boxes, advection=flow), verbose=True)
dd_ocp.save(result, "results/pollutant")


def gather_image(function):
    """Return the nodal values of ``function`` as an image, on rank 0."""
    i, j = (
        np.rint(function.function_space.tabulate_dof_coordinates()[:, :2] * cells[1]).astype(int).T
    )
    image = np.full((cells[1] + 1, cells[0] + 1), -np.inf)
    image[j, i] = function.x.array
    return comm.reduce(image, op=np.maximum)


images = {"pollutant": gather_image(result.state), "removal": gather_image(result.control)}
if comm.rank == 0:
    print(result)
    figure = Figure((9, 5.6), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(2), images.items(), strict=True):
        figure.colorbar(axes.imshow(image, origin="lower", extent=(0, 3, 0, 1), cmap="YlOrBr"))
        axes.vlines(np.linspace(0, 3, boxes[0] + 1), 0, 1, "0.5", linewidth=0.5)
        axes.hlines(np.linspace(0, 1, boxes[1] + 1), 0, 3, "0.5", linewidth=0.5)
        angle = np.linspace(0, 2 * np.pi)
        axes.plot(2.45 + 0.02**0.5 * np.cos(angle), 0.4 + 0.02**0.5 * np.sin(angle), "tab:blue")
        axes.set_title(f"{title}, with the subdomains and the protected zone")
    figure.savefig("results/pollutant/subdomains.png")
