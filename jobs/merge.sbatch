#!/bin/bash
# Joins the parts that array.sbatch left in OUTPUT, once all of them are done.
#     array=$(sbatch --parsable --array=0-9 jobs/array.sbatch simulate run.toml OUTPUT 1000)
#     sbatch --dependency=afterok:$array jobs/merge.sbatch run.toml OUTPUT
#SBATCH --job-name=lowl-merge
#SBATCH --ntasks=1
#SBATCH --time=00:30:00

set -eu
exec lowl merge "$1" "${@:3}" --set "output=$2"
