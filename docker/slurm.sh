#!/usr/bin/env bash
#SBATCH --job-name=oed
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=02:00:00
#SBATCH --requeue
#
# sbatch docker/slurm.sh problem.toml [options of oed design]
# A job that is stopped resumes when it is submitted again, on any number of ranks.
set -euo pipefail

# Load the site's DOLFINx here, and the environment that has oed:
#   module load fenics-dolfinx
#   source .venv/bin/activate

# All nodes must see the compiled forms and the output folder.
export XDG_CACHE_HOME=${XDG_CACHE_HOME:-$SLURM_SUBMIT_DIR/.cache}
export OPENBLAS_NUM_THREADS=1

srun --kill-on-bad-exit oed design "$@"
