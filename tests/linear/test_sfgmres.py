"""FGMRES with a single-precision basis, against a dense solve."""

import numpy as np
import pytest
from petsc4py import PETSc
from support import allgather_array

from dd_ocp._linear.sfgmres import SinglePrecisionFGMRES


@pytest.mark.parallel(ranks=3)
@pytest.mark.parametrize(("radius", "restart"), [(0.0, 100), (0.2, 100), (0.9, 100), (0.6, 4)])
@pytest.mark.parametrize("scale", [1e-60, 1.0])
def test_reaches_double_precision(comm, radius, restart, scale):
    size, rng = 150, np.random.default_rng(0)
    dense = np.eye(size) + radius * rng.normal(size=(size, size)) / np.sqrt(size)
    expected = rng.normal(size=size)
    A = PETSc.Mat().createDense((size, size), comm=comm)
    rows = slice(*A.getOwnershipRange())
    A.getDenseArray()[:] = scale * dense[rows]
    A.assemble()
    x, b = A.createVecs()
    b.array[:] = scale * (dense @ expected)[rows]
    ksp, method = PETSc.KSP().create(comm), SinglePrecisionFGMRES(restart)
    ksp.setOperators(A)
    ksp.setType("python")
    ksp.setPythonContext(method)
    ksp.getPC().setType("none")
    ksp.setTolerances(rtol=1e-13, atol=0, max_it=500)
    method.residual = b.copy()
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    assert np.allclose(allgather_array(comm, x.array_r), expected, rtol=0, atol=1e-10)
    for petsc_object in (ksp, A, x, b, method.residual):
        petsc_object.destroy()
