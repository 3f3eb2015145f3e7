#!/bin/bash
# Submits jobs that wait for each other: the offline stages, the runs in one array or several, and the last stage.
# romflow copies this beside job.sbatch, and fills in sbatch's `options`, each job's ranks and command, the array's
# ascending `tasks`, and how many of them may run `at_once`.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")"

# JOBS

# sbatch passes its environment on. What describes the job or the step that runs this script would mislead the new ones.
unset "${!SLURM_ARRAY_@}" "${!SLURM_STEP_@}" "${!SLURM_PTY_@}" SLURM_RESTART_COUNT SBATCH_ARRAY_INX ROMFLOW_STOP_FILE \
    PMI_FD PMI_RANK PMI_SIZE PMIX_RANK PMIX_NAMESPACE "${!OMPI_COMM_WORLD_@}"

submitted=()
cluster=

# A chain with a missing link is of no use.
give_up() {
    echo "$answer" >&2
    ((${#submitted[@]} == 0)) || scancel ${cluster:+"--clusters=$cluster"} "${submitted[@]}"
    exit 1
}

# NAME LOG DEPENDENCY RANKS, and sbatch's further arguments. It leaves the job's number in `id`, or else an `answer`.
submit() {
    local name=$1 log=$2 dependency=$3 ranks=$4 receipt
    shift 4
    # SLURM expands % in the folder's name too. A job's number means something only on its own cluster, so all jobs
    # follow the first there.
    answer=$(sbatch --parsable --job-name="romflow-$name" --output="${PWD//%/%%}/$name-$log.log" \
        ${dependency:+"--dependency=$dependency" --kill-on-invalid-dep=yes} ${options[@]+"${options[@]}"} \
        ${cluster:+"--clusters=$cluster"} --ntasks="$ranks" "$@" 2>&1) || return
    # Some sites print notes around it.
    local pattern='^[0-9]+(;[^ ]+)?$'
    receipt=$(grep -E "$pattern" <<<"$answer" | tail -n 1) || return
    grep -Ev "$pattern" <<<"$answer" >&2 || true
    id=${receipt%%;*}
    [[ $receipt != *\;* ]] || cluster=${receipt#*;}
    submitted+=("$id")
    echo "Submitted the job $id${cluster:+ on $cluster}: $name"
}

# OFFSET, and ascending numbers: those less the offset, as in 0-3,5.
ranges() {
    local offset=$1
    shift
    printf '%s\n' "$@" | awk -v offset="$offset" '
        function close_range() { if (last > first) printf "-%d", last }
        { n = $1 - offset }
        NR == 1 || n > last + 1 { if (NR > 1) { close_range(); printf "," } printf "%d", first = n }
        { last = n }
        END { close_range() }'
}

ready=
if ((${#before[@]})); then
    submit before %j "" "${before[0]}" job.sbatch "${before[@]:1}" || give_up
    ready=afterok:$id
fi

# An array's limits, MaxArraySize and max_array_tasks, are those of the cluster that sbatch chooses. So an array that it
# refuses is halved until it fits.
arrays=
next=0
span=$((${#tasks[@]} ? tasks[${#tasks[@]} - 1] + 1 : 0))
while ((next < ${#tasks[@]})); do
    offset=$((tasks[next] < span ? 0 : tasks[next]))
    for ((end = next; end < ${#tasks[@]} && tasks[end] < offset + span; end++)); do :; done
    name=array command=("${array[@]:1}") dependency=$ready
    ((offset == 0)) || name=array-from-$offset command=(bash offset.sh "$offset" "${command[@]}")
    # The limit on tasks at once is each array's own, so they take turns.
    [[ -z ${at_once:-} || -z $arrays ]] || dependency=${ready:+$ready,}afterany:$id
    indices=$(ranges "$offset" "${tasks[@]:next:end-next}")${at_once:+%$at_once}
    if submit "$name" %A_%a "$dependency" "${array[0]}" --array="$indices" job.sbatch "${command[@]}"; then
        arrays+=:$id next=$end
    elif [[ $answer == *"Invalid job array specification"* ]] && ((span > 1)); then
        span=$(((span + 1) / 2))
    else
        give_up
    fi
done

[[ -z $arrays ]] || ready=afterany$arrays
submit after %j "$ready" "${after[0]}" job.sbatch "${after[@]:1}" || give_up
