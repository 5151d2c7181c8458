#!/bin/bash
# A study as a job array, one task for each case, and a collector that waits for them all. hpc-heston must be on PATH.
# Every case gets the resources below; `hpc-heston submit` sizes each for itself.
#
#   sbatch slurm/study.sbatch JOB.toml [options of `hpc-heston study`]
#
#SBATCH --job-name=heston-study
#SBATCH --ntasks=2
#SBATCH --time=1:00:00
#SBATCH --output=heston-%j.out
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]]; then # one case
    functions=$(hpc-heston submit --functions)
    eval "$functions"
    run_or_requeue mpiexec -n "$SLURM_NTASKS" hpc-heston study --case "$SLURM_ARRAY_TASK_ID" "$@"
elif [[ ${1:-} == --collect ]]; then # the tables and the study file
    hpc-heston study "$@"
else # the job that you submit: it counts the cases and submits this script twice more
    lines=$(hpc-heston study --list --format csv "$@" | wc -l)
    same=(--parsable --partition="$SLURM_JOB_PARTITION" ${SLURM_JOB_ACCOUNT:+--account="$SLURM_JOB_ACCOUNT"})
    array=$(sbatch "${same[@]}" --ntasks="$SLURM_NTASKS" --array="0-$((lines - 2))" --output=heston-%A_%a.out "$0" "$@")
    # afterany, not afterok: one failed case must not lose the others.
    collector=$(sbatch "${same[@]}" --ntasks=1 --dependency="afterany:${array%;*}" "$0" --collect "$@")
    echo "cases: job ${array%;*}; collector: job ${collector%;*}"
fi
