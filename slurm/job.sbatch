#!/bin/bash
# Runs its arguments as a romflow job that checkpoints before its time limit and then queues itself again:
#
#   sbatch --ntasks=48 --time=4:00:00 job.sbatch mpirun romflow run case.toml
#
# `romflow sweep --slurm` and `romflow train --slurm` submit it too. In an array it adds --task with the index.
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append

# Load your modules here.

# A host that loses its power or its link tells no one. With these, Open MPI ends the job a minute later.
export OMPI_MCA_oob_tcp_keepalive_time=${OMPI_MCA_oob_tcp_keepalive_time:-20}
export OMPI_MCA_oob_tcp_keepalive_intvl=${OMPI_MCA_oob_tcp_keepalive_intvl:-5}
export OMPI_MCA_oob_tcp_keepalive_probes=${OMPI_MCA_oob_tcp_keepalive_probes:-8}

most_restarts=50
grace_seconds=90

# The signal reaches this shell alone, and some launchers die of it: Intel MPI's mpirun, and most wrappers. So the ranks
# watch a file. The signal is passed on only if none has said that it does, as in a container or during start-up.
if requests=$(mktemp -d); then
    trap 'rm -rf "$requests"' EXIT
    export ROMFLOW_STOP_FILE=$requests/stop
fi
ask_to_stop() {
    out_of_time=1
    [[ -e $requests/stop.watched ]] && touch "$requests/stop" || kill -USR1 "$job"
}
trap ask_to_stop USR1
# scancel and preemption signal the ranks themselves. After preemption SLURM decides on requeueing.
trap 'cancelled=1' TERM

# A job inherits SLURM's variables from where it was submitted, which may be an array's task, or another cluster.
unset SLURM_CLUSTERS
if [[ -n ${SLURM_ARRAY_TASK_ID:-} ]] && record=$(scontrol show job "$SLURM_JOB_ID"); then
    [[ $record =~ ^JobId=[0-9]+\ ArrayJobId= ]] || unset "${!SLURM_ARRAY_@}"
fi

"$@" ${SLURM_ARRAY_TASK_ID:+--task "$SLURM_ARRAY_TASK_ID"} &
job=$!
wait "$job"
status=$?
if [[ -n ${out_of_time:-}${cancelled:-} ]]; then
    # Some steps, such as the POD's singular value decomposition, cannot stop and may need longer than is left.
    for ((waited = 0; waited < grace_seconds; waited++)); do
        kill -0 "$job" 2>/dev/null || break
        sleep 1
    done
    if kill -0 "$job" 2>/dev/null; then status=75; else wait "$job"; status=$?; fi
    # A job that was still starting up has died of the signal.
    ((status == 128 + $(kill -l USR1))) && status=75
fi

if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < most_restarts)) && [[ -z ${cancelled:-} ]]; then
    # The last task of an array has the array's own number, which would requeue them all.
    id=$SLURM_JOB_ID
    [[ -z ${SLURM_ARRAY_TASK_ID:-} ]] || id=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
    scontrol requeue "$id"
fi
exit "$status"
