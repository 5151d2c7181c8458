#!/bin/bash
# Strong scaling: one job on 1, 2, 4, ... ranks, up to all that were asked for, then a plot. hpc-heston must be on PATH.
#
#   sbatch [--ntasks=64] slurm/scaling.sbatch JOB.toml [options of `hpc-heston run`]
#
#SBATCH --job-name=heston-scaling
#SBATCH --ntasks=2
#SBATCH --time=1:00:00
#SBATCH --output=heston-%j.out
# Whole nodes, since a neighbour's work would spoil the timings.
#SBATCH --exclusive
set -euo pipefail
folder=scaling-$SLURM_JOB_ID
mkdir -p "$folder"

# A first run, not kept, so that no timing includes compiling the kernels.
mpiexec -n "$SLURM_NTASKS" hpc-heston run -o "$folder/warm-up.h5" --force "$@" >/dev/null
results=()
for ((ranks = 1; ranks < 2 * SLURM_NTASKS; ranks *= 2)); do
    count=$((ranks < SLURM_NTASKS ? ranks : SLURM_NTASKS))
    results+=("$folder/ranks-$count.h5")
    mpiexec -n $count hpc-heston run -o "$folder/ranks-$count.h5" --force "$@"
done
rm "$folder/warm-up.h5"
hpc-heston plot --kind scaling -o "$folder/scaling.png" --force "${results[@]}"
