#!/bin/bash
# offset.sh OFFSET COMMAND... INDEX runs the command with OFFSET + INDEX as its last argument.
# SLURM limits an array's indices, so they cannot always be the numbers of the tasks.
exec "${@:2:$#-2}" "$(($1 + ${!#}))"
