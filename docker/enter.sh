#!/usr/bin/env bash
# Within an image: run a command in the environment. The image may be read-only, and the user need
# not have a home folder.
set -euo pipefail

# What the image has compiled is copied to a cache that can grow, once for each image.
id=$(cat /opt/compiled/id 2>/dev/null || true)
for parent in "${XDG_CACHE_HOME:-}" "${HOME:+$HOME/.cache}" "$PWD/.cache" "${TMPDIR:-/tmp}/cache-$UID"; do
    mkdir -p "$parent" 2>/dev/null && [[ -w $parent ]] && break
done
cache=$parent/dd_ocp-$id
if [[ -n $id && ! -d $cache ]]; then
    draft=$(mktemp -d "$cache.XXXXXX")
    cp -R /opt/compiled/. "$draft"
    mv -T "$draft" "$cache" 2>/dev/null || rm -rf "$draft" # another rank was quicker
fi
export XDG_CACHE_HOME=$cache NUMBA_CACHE_DIR=$cache/numba MPLCONFIGDIR=$cache/matplotlib

# Kernels for this class of processor serve on other machines than the one that built the image.
if [[ -z ${NUMBA_CPU_NAME:-} ]] && grep -qw avx2 /proc/cpuinfo; then
    export NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=
fi

DD_OCP_ENV=/opt/environment exec /opt/dd_ocp/run "$@"
