#!/bin/bash
# One solve, which saves its state and returns to the queue when time runs out. hpc-heston must be on PATH.
#
#   sbatch [--ntasks=64 --time=4:00:00] slurm/run.sbatch JOB.toml [options of `hpc-heston run`]
#
#SBATCH --job-name=heston
#SBATCH --ntasks=2
#SBATCH --time=1:00:00
#SBATCH --output=heston-%j.out
# Warn this script two minutes before the limit, let the job run again, and keep the log when it does.
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
functions=$(hpc-heston submit --functions) # slurm/functions.sh, wherever the package is installed
eval "$functions"

# Where the site prefers it: run_or_requeue srun --mpi=pmix hpc-heston run "$@" (pmi2 for MPICH)
run_or_requeue mpiexec -n "$SLURM_NTASKS" hpc-heston run "$@"
