name: dd-ocp
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.14
  - fenics-dolfinx=0.11
  - petsc=3.25.*=*real*  # DOLFINx 0.11 needs PETSc below 3.26
  - mpich
  - libblas=*=*openblas  # the other builds bring the reference LAPACK, or lack kernels for new CPUs
  - numpy
  - scipy
  - matplotlib-base
  - python-gmsh
  - occt=*=novtk*  # without this pin Gmsh brings VTK and Qt, 1.4 GB more
  - meshio
  - h5py
  - pip
  - setuptools
  - pip:  # conda-forge has older releases of these for Python 3.14, or none
      - numba>=0.68.1,<0.69  # _base/numba_cache.py extends its internal cache classes
      - pymetis
      - pydantic>=2.14
      - pytest>=9.2
      - pytest-xdist>=3.9
      - hypothesis
      - ruff>=0.17
      - mypy>=2.5
