#!/bin/bash
# Written by hpc-heston submit.
#SBATCH --job-name=queued-study
#SBATCH --partition=local
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --mem-per-cpu=1280M
#SBATCH --time=00:10:00
#SBATCH --requeue
#SBATCH --output=queued-study-%j.out
#SBATCH --open-mode=append

# The job as it was submitted, so that editing its file changes nothing in the queue.
job=.hpc-heston-$SLURM_JOB_ID.toml
trap 'rm -f "$job"' EXIT
cat >"$job" <<'END' || exit
[model]
kappa = 2
theta = 0.09
sigma = 0.5
rho = -0.6
rate = 0.05
[option]
type = "put"
strike = 100
maturity = 0.5
[grid]
spot_points = 17
variance_points = 9
time_steps = 8
[output]
spots = [90, 110]
variances = [0.04, 0.09]
[study]
levels = 3
ratio = 1.5
sweep = {option = {exercise = ["european", "american"]}}
END

export OMPI_MCA_orte_execute_quiet=1 # Open MPI would report a stop as a crash
mpiexec -n 1 @PYTHON@ -m hpc_heston study "$job" -o @FOLDER@/queued-study.h5 --collect
