#!/bin/bash
# A study as a job array, one task for each case, and a collector that waits for them all. hpc-heston must be on PATH.
# Every case gets the resources that this job has; `hpc-heston submit` sizes each for itself.
#
#   sbatch [--ntasks=8 --time=4:00:00 --account=NAME] slurm/study.sbatch JOB.toml [options of `hpc-heston study`]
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
    # What you asked of sbatch for this job, as Slurm has recorded it.
    same=(--parsable) size=(--ntasks="$SLURM_NTASKS" --nodes="$SLURM_JOB_NUM_NODES")
    for pair in job-name:%j account:%a partition:%P qos:%q time:%l reservation:%v constraint:%f exclude:%x comment:%k; do
        value=$(squeue -h -j "$SLURM_JOB_ID" -o "${pair#*:}")
        [[ $value =~ ^(|\(null\)|N/A)$ ]] || same+=("--${pair%:*}=$value")
    done
    record=$(scontrol -o show job "$SLURM_JOB_ID")
    if [[ $record =~ \ MinMemoryNode=([1-9][0-9]*[MGT]) ]]; then same+=(--mem="${BASH_REMATCH[1]}"); fi
    if [[ $record =~ \ MinMemoryCPU=([1-9][0-9]*[MGT]) ]]; then same+=(--mem-per-cpu="${BASH_REMATCH[1]}"); fi
    if [[ $record =~ \ MailUser=([^ ]+)\ MailType=([A-Z_,0-9]+) ]]; then
        same+=(--mail-user="${BASH_REMATCH[1]}" --mail-type="${BASH_REMATCH[2]}")
    fi
    if [[ $record =~ \ CPUs/Task=([0-9]+) ]]; then size+=(--cpus-per-task="${BASH_REMATCH[1]}"); fi
    if [[ $record == *" OverSubscribe=NO "* ]]; then size+=(--exclusive); fi
    unset "${!SLURM_MEM_PER_@}" "${!SBATCH_MEM_PER_@}" SLURM_JOB_END_TIME # the new jobs would inherit them
    array=$(sbatch "${same[@]}" "${size[@]}" --array="0-$((lines - 2))" --output=heston-%A_%a.out "$0" "$@")
    # afterany, not afterok: one failed case must not lose the others.
    collector=$(sbatch "${same[@]}" --ntasks=1 --nodes=1 --dependency="afterany:${array%;*}" "$0" --collect "$@")
    echo "cases: job ${array%;*}; collector: job ${collector%;*}"
fi
