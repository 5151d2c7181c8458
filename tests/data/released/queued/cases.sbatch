#!/bin/bash
# Written by hpc-heston submit.
#SBATCH --job-name=queued-study
#SBATCH --partition=local
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --mem-per-cpu=768M
#SBATCH --time=00:10:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --output=queued-study.slurm/%A_%a.out
#SBATCH --open-mode=append
#SBATCH --array=0-5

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

# A launcher may give up on a dead node minutes before Slurm notices it.
lost_a_node() {
    local nodes=${SLURM_JOB_NUM_NODES:-1}
    ((nodes > 1)) && ! timeout 120 srun --nodes="$nodes" --ntasks="$nodes" --mpi=none true
}

# run_or_requeue COMMAND...
# Run a solve. If it stops at a checkpoint or loses a node, requeue the job, at most ${requeues:-20} times.
run_or_requeue() {
    # An array task must be named in full, or the whole array would start again.
    local job=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}
    local end child='' warned='' ended='' status state

    # The solver watches the clock itself, in case the signal of --signal=B:USR1 does not get through.
    end=$(SLURM_TIME_FORMAT=%s squeue -h -j "$job" -o %e) || true
    if [[ $end =~ ^[0-9]+$ ]]; then export HPC_HESTON_DEADLINE=$((end - 10)); fi
    trap 'warned=1; kill -USR1 $child 2>/dev/null || true' USR1
    trap 'ended=1' TERM # stay, so that the ranks have time to save
    "$@" &
    child=$!
    # A signal ends a wait early; the last one gives the status.
    while kill -0 $child 2>/dev/null; do wait $child || true; done
    wait $child && return 0 || status=$?

    state=$(squeue -h -j "$job" -o '%T %r') || true
    if [[ $state != *TimeLimit ]]; then
        [[ -z $ended && ${state:-RUNNING} == RUNNING* ]] || return $status # cancelled, or requeued by Slurm itself
        [[ $status == 75 || -n $warned ]] || lost_a_node || return $status
    fi
    if ((${SLURM_RESTART_COUNT:-0} < ${requeues:-20})); then
        echo "requeueing job $job" >&2
        scontrol requeue "$job" || echo "Slurm refused; submit the job again to go on" >&2
    else
        echo "job $job has been requeued ${SLURM_RESTART_COUNT:-0} times, which is the limit; submit it again to go on" >&2
    fi
    return $status
}

export OMPI_MCA_orte_execute_quiet=1 # Open MPI would report a stop as a crash
requeues=20
cases=(0 1 2 3 4 5)
run_or_requeue mpiexec -n 1 @PYTHON@ -m hpc_heston study "$job" -o @FOLDER@/queued-study.h5 --case "${cases[SLURM_ARRAY_TASK_ID]}"
