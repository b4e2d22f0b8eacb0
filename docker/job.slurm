#!/usr/bin/env bash
# A batch job that survives its time limit. From any folder:
#
#     sbatch /path/to/docker/job.slurm problem.toml results [FLAG]...
#
# Slurm sends SIGTERM to the ranks five minutes before the limit. They write a checkpoint and end
# with status 143, and the same command, submitted again, goes on from there.
#
# For a parameter study, give each task of an array a line of flags. Its result goes to results/LINE:
#
#     DD_OCP_CASES=cases.txt sbatch --array=1-3 /path/to/docker/job.slurm problem.toml results
#
#SBATCH --job-name=dd_ocp
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --signal=TERM@300
#SBATCH --open-mode=append
set -euo pipefail

die() { echo "job.slurm: $*" >&2; exit 2; }

problem=${1:?give a problem file}
output=${2:-results}
flags=("${@:3}")

if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then
    [[ -f ${DD_OCP_CASES:-} ]] || die "an array needs DD_OCP_CASES, a file with a line of flags for each task"
    line=$(awk -v n="$SLURM_ARRAY_TASK_ID" 'NR == n { sub(/\r$/, ""); print }' "$DD_OCP_CASES")
    [[ $line =~ [^[:space:]] ]] || die "$DD_OCP_CASES has no flags in line $SLURM_ARRAY_TASK_ID"
    words=$(xargs printf '%s\n' <<<"$line") || die "$DD_OCP_CASES: line $SLURM_ARRAY_TASK_ID has an open quote"
    mapfile -t -O "${#flags[@]}" flags <<<"$words"
    output=$output/$SLURM_ARRAY_TASK_ID
fi

# What starts a command in the environment, such as "apptainer run /path/to/dd_ocp.sif". By default it
# is the run script of the project that this file was submitted from: Slurm runs a copy of it.
if [[ -n ${DD_OCP_RUN:-} ]]; then
    read -ra enter <<<"$DD_OCP_RUN"
else
    # An array prints a line for each task. Piped into head, squeue could fail with SIGPIPE.
    script=$(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%o) || script=
    script=${script%%$'\n'*}
    enter=("${script%%docker/job.slurm*}run")
    [[ -n $script && -x ${enter[0]} ]] || die "set DD_OCP_RUN to the project's run script, or to \"apptainer run IMAGE\""
fi

# One thread a rank.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

# Rank 0 compiles the forms and the others load them, so all nodes must see these folders.
export XDG_CACHE_HOME=${DD_OCP_CACHE:-${SCRATCH:-${HOME:-$PWD}}/.cache/dd_ocp}
export NUMBA_CACHE_DIR=$XDG_CACHE_HOME/numba MPLCONFIGDIR=$XDG_CACHE_HOME/matplotlib
mkdir -p "$XDG_CACHE_HOME"

srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --kill-on-bad-exit=1 "${enter[@]}" \
    dd-ocp solve "$problem" --output "$output" --resume "${flags[@]}"
