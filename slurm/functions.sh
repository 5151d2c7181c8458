# A launcher may give up on a dead node minutes before Slurm notices it.
lost_a_node() {
    local nodes=${SLURM_JOB_NUM_NODES:-1}
    ((nodes > 1)) && ! timeout 120 srun --nodes="$nodes" --ntasks="$nodes" --mpi=none true
}

# After a requeue Slurm counts steps from 0 again. MPICH names its shared memory after the step, and would take up what
# a run that was killed as it started has left.
skip_used_steps() {
    local step
    for ((step = 0; step < ${SLURM_RESTART_COUNT:-0}; step++)); do srun --nodes=1 --ntasks=1 --mpi=none true || true; done
}

# run_or_requeue COMMAND...
# Run a solve. If it stops at a checkpoint, freezes or loses a node, requeue the job, at most ${requeues:-20} times.
run_or_requeue() {
    # An array task must be named in full, or the whole array would start again.
    local job=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}
    local end child='' warned='' ended='' status state on_freeze

    if [[ $1 == srun ]]; then
        skip_used_steps
        set -- srun --kill-on-bad-exit "${@:2}" # or ranks whose partner has died would wait for it
    fi
    # The solver watches the clock itself, in case the signal of --signal=B:USR1 does not get through.
    end=$(SLURM_TIME_FORMAT=%s squeue -h -j "$job" -o %e) || true
    if [[ $end =~ ^[0-9]+$ ]]; then export HPC_HESTON_DEADLINE=$((end - 10)); fi
    trap 'warned=1; kill -USR1 $child 2>/dev/null || true' USR1
    trap 'ended=1' TERM # stay, so that the ranks have time to save
    # A launcher may hang on a frozen node, and this script may be on it, so the solver calls Slurm itself.
    ((${SLURM_RESTART_COUNT:-0} < ${requeues:-20})) && on_freeze="scontrol requeue $job" || on_freeze="scancel $job"
    # Open MPI would report a stop as a crash.
    HPC_HESTON_ON_FREEZE=$on_freeze OMPI_MCA_orte_execute_quiet=1 PRTE_MCA_prte_execute_quiet=1 "$@" &
    child=$!
    # A signal ends a wait early; the last one gives the status.
    while kill -0 $child 2>/dev/null; do wait $child || true; done
    wait $child && return 0 || status=$?

    state=$(squeue -h -j "$job" -o '%T %r') || true
    if [[ $state != *TimeLimit ]]; then
        [[ -z $ended && ${state:-RUNNING} == RUNNING* ]] || return $status # cancelled, or requeued by Slurm itself
        if [[ $status != 75 && -z $warned ]]; then
            lost_a_node || return $status
            echo "a node of job $job is out of reach" >&2
            [[ -z $ended ]] || return $status # Slurm has noticed it meanwhile
        fi
    fi
    if ((${SLURM_RESTART_COUNT:-0} < ${requeues:-20})); then
        echo "requeueing job $job" >&2
        scontrol requeue "$job" || [[ $(squeue -h -j "$job" -o %T) =~ PENDING|COMPLETING ]] ||
            echo "Slurm refused; submit the job again to go on" >&2
    else
        echo "job $job has been requeued ${SLURM_RESTART_COUNT:-0} times, which is the limit; submit it again to go on" >&2
    fi
    return $status
}
