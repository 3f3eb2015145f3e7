#!/bin/bash
# Submits up to three jobs, each waiting for the one before: the offline stages, an array of runs, and the last stage.
# romflow copies this beside job.sbatch, and fills in `options` and each job's arguments for sbatch.
set -euo pipefail
cd "$(dirname "$(readlink -f "$0")")"

# JOBS

submitted=()
waits=()
# A chain with a missing link is of no use.
trap '((${#submitted[@]} == 0)) || scancel "${submitted[@]}"' ERR

# NAME, the condition on which the next job waits for this one, and sbatch's arguments.
submit() {
    local name=$1 condition=$2 log=$1-%j.log id
    shift 2
    (($#)) || return 0
    [[ $name != array ]] || log=$name-%A_%a.log
    # SLURM expands % in the folder's name too.
    id=$(sbatch --parsable --job-name="romflow-$name" --output="${PWD//%/%%}/$log" ${waits[@]+"${waits[@]}"} \
        ${options[@]+"${options[@]}"} "$@") || return
    submitted+=("${id%%;*}")
    waits=(--dependency="$condition:${id%%;*}" --kill-on-invalid-dep=yes)
    echo "Submitted the job ${id%%;*}: $name"
}

submit before afterok ${before[@]+"${before[@]}"}
submit array afterany ${array[@]+"${array[@]}"}
submit after afterany "${after[@]}"
