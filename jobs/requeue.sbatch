#!/bin/bash
# A run that may outlast its time limit: it saves five minutes before the end, and returns to the queue.
#     sbatch --ntasks=16 --time=02:00:00 jobs/requeue.sbatch gibbs run.toml
# LOWL_LAUNCH replaces srun: "mpirun", or "srun --mpi=pmi2".
#SBATCH --job-name=lowl
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

trap 'warned=1; kill -USR1 $! 2>/dev/null' USR1
# SIGTERM comes with a cancellation or a pre-emption. The ranks save, and SLURM decides what follows.
trap 'ending=1' TERM

${LOWL_LAUNCH-srun --kill-on-bad-exit} lowl "$@" &
# A trapped signal ends `wait` early.
while wait $!; status=$?; kill -0 $! 2>/dev/null; do :; done

if [[ $status != 0 && ! $ending && ($warned || $status == 75) ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
