#!/usr/bin/env bash
# Within an image: create the environment, and compile the kernels and the commonest forms.
set -euo pipefail
root=/opt/dd_ocp
export MAMBA_ROOT_PREFIX=/opt/downloads DD_OCP_ENV=/opt/environment PIP_NO_CACHE_DIR=1
DD_OCP_PRECOMPILE=0 "$root/run" true # enter.sh selects the kernels' cache and processor
rm -rf "$MAMBA_ROOT_PREFIX"

# A kernel belongs to its file's time, of which an image keeps only whole seconds.
find "$root/dd_ocp" -name __pycache__ -prune -exec rm -rf {} +
find "$root/dd_ocp" -type f -exec touch --date=2020-01-01 {} +
"$root/run" python -m compileall -q "$root/dd_ocp"

work=$(mktemp -d)
cd "$work"
export XDG_CACHE_HOME=$work/cache
enter=$root/docker/enter.sh
"$enter" python -m dd_ocp._app.precompile
"$enter" mpirun -n 2 python /opt/demos/demo.py
"$enter" mpirun -n 2 python /opt/demos/chip.py
"$enter" mpirun -n 2 dd-ocp solve /opt/demos/oven.toml --quiet
"$enter" dd-ocp init
for cells in "[128,128]" "[20,20,20]"; do
    for method in auto schwarz neumann-neumann; do
        "$enter" mpirun -n 2 dd-ocp solve problem.toml --quiet --output results \
            --set "mesh.cells=$cells" --set "solver.preconditioner=$method"
    done
done
mv "$XDG_CACHE_HOME"/dd_ocp-* /opt/compiled
date +%s%N >/opt/compiled/id
cd /
rm -rf "$work"
chmod -R a+rX "$root" /opt/demos /opt/compiled
install -d -m 1777 /data
