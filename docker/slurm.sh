#!/usr/bin/env bash
#SBATCH --job-name=oed
#SBATCH --ntasks=2
#SBATCH --time=02:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#
#   sbatch [--nodes=2 --ntasks=64 --time=...] docker/slurm.sh problem.toml [options of oed design]
#
# Shortly before its time limit the job stops and queues itself again, and then resumes from what
# it has saved. OED_MARGIN is how many seconds before, and OED_RESTARTS how often at most (20).
set -euo pipefail

# If oed is not on the path, load the site's DOLFINx and the environment that has oed here:
#   module load fenics-dolfinx
#   source .venv/bin/activate

about() { squeue --noheader --jobs "$SLURM_JOB_ID" --format "$1"; }

# From Slurm's [days-][hours:]minutes:seconds. No limit is 0.
seconds_left() {
    about %L | awk -F '[-:]' '{ print NF < 2 ? 0 : $NF + 60 * $(NF - 1) \
        + (NF > 2 ? 3600 * $(NF - 2) : 0) + (NF > 3 ? 86400 * $1 : 0) }'
}

go_on_later() {
    trap - TERM
    if ((${SLURM_RESTART_COUNT:-0} >= ${OED_RESTARTS:-20})); then
        echo "oed: out of time and of restarts; submit the job again to resume" >&2
    else
        echo "oed: out of time; the job goes back into the queue, and resumes" >&2
        scontrol requeue "$SLURM_JOB_ID" || echo "oed: submit the job again to resume" >&2
    fi
    exit 143
}

# The limit may also be lowered while the job runs. A job that is cancelled stays so.
timed_out() { [[ $(scontrol show job "$SLURM_JOB_ID") == *Reason=TimeLimit* ]]; }
trap 'timed_out && go_on_later; exit 143' TERM

# MPICH names its shared memory after the job and the step, and hangs on what a stopped run of that
# name has left. Empty steps give each restart a number of its own.
for ((step = 0; step < ${SLURM_RESTART_COUNT:-0}; step++)); do srun --nodes=1 --ntasks=1 true; done

left=$(seconds_left) || left=0
allowed=$((left == 0 ? 0 : left - ${OED_MARGIN:-(left > 600 ? 60 : left / 10)}))
timeout --kill-after=10 $allowed \
    srun --mpi="${SLURM_MPI_TYPE:-$(oed --mpi)}" --kill-on-bad-exit oed design "$@" &
status=0
wait $! || status=$?
if ((status != 0)) && { ((allowed > 0 && SECONDS >= allowed)) || timed_out; }; then go_on_later; fi
exit $status
