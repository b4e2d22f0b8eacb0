"""Solve a problem of the suite through UFL, and write the summary."""

import json

from statements import STATEMENTS, parse_arguments

import dd_ocp

options = parse_arguments(__doc__)

part = dd_ocp.read_mesh(options.mesh)
result = dd_ocp.solve(STATEMENTS[options.name](part))
if part.mesh.comm.rank == 0:
    options.json.write_text(json.dumps(result.summary()))
