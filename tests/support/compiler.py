"""Fast JIT compilation. The tests have many forms and few cells, so compilation dominates.

The C compiler runs without optimisation. Its options are part of a form's cache key, so real runs
never load these libraries.
"""

import json
import os
from pathlib import Path

from dolfinx import jit

from dd_ocp._assembly.jit import _Compiler

_JIT_OPTIONS = {
    "cffi_extra_compile_args": ["-O0", "-g0", "-w"],
    "timeout": 30,  # seconds, for a form that a script's fem.form has locked in a killed run
}


def enable_fast_compilation():
    """Set DOLFINx's JIT options for this process and its children, before any form exists.

    The tests' own calls of ``fem.form`` use dd_ocp's compiler too, which takes half as long.
    """
    jit.ffcx_jit = _Compiler().compile_object
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
    config_directory = cache / "dd_ocp-test-options"
    path = config_directory / "dolfinx" / "dolfinx_jit_options.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary_path = path.with_suffix(f".{os.getpid()}")  # a concurrent run may be reading the file
    temporary_path.write_text(json.dumps(_JIT_OPTIONS))
    temporary_path.replace(path)
    os.environ["XDG_CONFIG_HOME"] = str(config_directory)
