#!/usr/bin/env bash
# Runs oed under a real Slurm and on two hosts, and compares each answer with that of a plain run.
# It needs root, oed and MPICH's mpiexec on the path, and Debian's slurm-wlm, munge and iproute2.
# The daemons and the hosts are made here, in network namespaces, and are removed at the end.
#
#   run.sh [slurm | hosts]
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd) && root=$here/../..
problem=("$root/benchmarks/logger.toml" --no-verify --no-report)
long=(--set 'mesh.cells=[128, 128]' --set 'sensors.grid=[16, 16]' --set design.method=greedy)

fail() { echo "cluster: $*" >&2; exit 1; }

agree() {
    python - "$1/result.json" "$2/result.json" <<'PYTHON' || fail "$3: the answer differs"
import json, math, sys
a, b = (json.load(open(path)) for path in sys.argv[1:])
sys.exit(not math.isclose(a["value"], b["value"], rel_tol=1e-9))
PYTHON
    echo "cluster: passed: $3"
}

batch() {
    local log=$1 && shift
    sbatch --quiet --output "$log" "$@"
    for _ in {1..600}; do [[ -n $(squeue --noheader) ]] || return 0; sleep 1; done
    fail "a job did not end"
}

under_slurm() {
    srun -n 2 oed design "${problem[@]}" --out apart 2>log && fail "ranks ran apart"
    grep -q -- "--mpi=$(oed --mpi)" log || fail "the option of srun was not named: $(cat log)"
    srun -n 2 --mem=1500M --mpi="$(oed --mpi)" oed check "${problem[0]}" --json >log
    grep -q '"bytes_available": 1572864000' log || fail "the job's memory was not seen: $(cat log)"
    echo "cluster: passed: a wrong launch is stopped, and the job's memory is counted"

    batch job.log "$root/docker/slurm.sh" "${problem[@]}" --out job
    agree plain job "a batch job"

    SECONDS=0
    batch whole.log "$root/docker/slurm.sh" "${problem[@]}" "${long[@]}" --out whole
    OED_MARGIN=$((60 - (SECONDS < 21 ? 7 : SECONDS < 150 ? SECONDS / 3 : 50))) \
        batch stopped.log --time=1 "$root/docker/slurm.sh" "${problem[@]}" "${long[@]}" --out stopped
    grep -q "out of time" stopped.log || fail "the job was not stopped: $(cat stopped.log)"
    [[ -f stopped/result.json ]] || fail "the job did not finish: $(cat stopped.log)"
    agree whole stopped "a job that ran out of time, and resumed"
    grep -H '"solves"' {whole,stopped}/result.json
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
