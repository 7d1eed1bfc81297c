#!/bin/bash
# Each task of the array draws EACH simulations, or runs EACH chains, in OUTPUT/part-N.
#     sbatch --array=0-9 jobs/array.sbatch simulate run.toml OUTPUT EACH
#     sbatch --array=0-7 jobs/array.sbatch gibbs run.toml OUTPUT EACH
# merge.sbatch then joins them. To resume unfinished tasks, submit the same again.
#SBATCH --job-name=lowl-array
#SBATCH --ntasks=1
#SBATCH --time=04:00:00

set -eu
command=$1 run_file=$2 output=$3 each=$4
first=$((SLURM_ARRAY_TASK_ID * each))
case $command in
    simulate) share=("simulate.first=$first" "simulate.count=$each") ;;
    gibbs) share=("gibbs.first_chain=$first" "gibbs.chains=$each") ;;
    *) echo "error: an array runs simulate or gibbs, not $command" >&2 && exit 2 ;;
esac
exec ${LOWL_LAUNCH-srun --kill-on-bad-exit} \
    lowl "$command" "$run_file" "${@:5}" --set "output=$output/part-$SLURM_ARRAY_TASK_ID" "${share[@]}"
