#!/usr/bin/env bash
# Runs oed under a real Slurm and on two hosts, and compares each answer with that of a plain run.
# It needs root, oed and MPICH's mpiexec on the path, and Debian's slurm-wlm, munge and iproute2.
# The daemons and the hosts are made here, in network namespaces, and are removed at the end.
#
#   run.sh [slurm | hosts]
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd) && root=$here/../..
problem=("$root/benchmarks/logger.toml" --no-verify --no-report)

fail() { echo "cluster: $*" >&2; exit 1; }

agree() {
    python - "$1/result.json" "$2/result.json" <<'PYTHON' || fail "$3: the answer differs"
import json, math, sys
a, b = (json.load(open(path)) for path in sys.argv[1:])
sys.exit(not math.isclose(a["value"], b["value"], rel_tol=1e-9))
PYTHON
    echo "cluster: passed: $3"
}

drain() {
    for _ in {1..600}; do [[ -n $(squeue --noheader) ]] || return 0; sleep 1; done
    fail "a job did not end"
}

# submit NAME [options of sbatch]: a job with its log and its results under that name.
submit() {
    sbatch --parsable --output "$1.log" "${@:2}" "$root/docker/slurm.sh" "${problem[@]}" --out "$1"
}

resumed() {
    drain
    grep -q "out of time" "$1.log" || fail "$2: it was not stopped: $(cat "$1.log")"
    [[ -f $1/result.json ]] || fail "$2: it did not finish: $(cat "$1.log")"
    agree whole "$1" "$2"
    grep -H '"solves"' {whole,"$1"}/result.json
}

under_slurm() {
    srun -n 2 oed design "${problem[@]}" --out apart 2>log && fail "ranks ran apart"
    grep -q -- "--mpi=$(oed --mpi)" log || fail "the option of srun was not named: $(cat log)"
    srun -n 2 --mem=1500M --mpi="$(oed --mpi)" oed check "${problem[0]}" --json >log
    grep -q '"bytes_available": 1572864000' log || fail "the job's memory was not seen: $(cat log)"
    echo "cluster: passed: a wrong launch is stopped, and the job's memory is counted"

    submit job >/dev/null && drain
    agree plain job "a batch job"

    # Slurm looks at time limits every 30 s, so the job must outlast that on any machine.
    problem+=(--set 'mesh.cells=[192, 192]' --set design.method=greedy)
    for ((side = 16, SECONDS = 0; SECONDS < 45; side = side * 5 / 4)); do
        problem+=(--set "sensors.grid=[$side, $side]")
        SECONDS=0
        submit whole >/dev/null && drain
    done
    OED_MARGIN=35 submit stopped --time=1 >/dev/null
    resumed stopped "a job that stops before its time limit, and resumes"

    job=$(submit ended)
    until [[ -s ended.log ]]; do sleep 0.5; done
    scontrol update JobId="$job" EndTime=now+2
    resumed ended "a job that Slurm ends at a lowered limit, and that resumes"
}

on_two_hosts() {
    mkdir cache cache.a cache.b
    for groups in 1 2; do
        LIMIT=300 LOCAL=$PWD/cache XDG_CACHE_HOME=$PWD/cache bash "$here/on-two-hosts.sh" \
            oed design "${problem[@]}" --set solver.groups=$groups --out hosts$groups >/dev/null
        agree plain hosts$groups "two hosts with separate caches, in $groups group(s)"
    done
    ls cache.{a,b}/fenics/oed-forms >/dev/null
}

if [[ ${1:-} == --under-slurm ]]; then under_slurm; exit; fi
for tool in oed mpiexec slurmd munged ip; do
    command -v $tool >/dev/null || fail "$tool is missing; see the top of $0"
done
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
oed design "${problem[@]}" --out plain >/dev/null
[[ ${1:-} == hosts ]] || bash "$here/with-slurm.sh" bash "$here/run.sh" --under-slurm
[[ ${1:-} == slurm ]] || on_two_hosts
