#!/bin/bash
# One large factorisation, with a rank on every core. `lowl plan` says how many nodes it needs.
#     sbatch --nodes=4 --ntasks-per-node=64 jobs/factorise.sbatch qml run.toml
# LOWL_LAUNCH replaces srun: "mpirun", or "srun --mpi=pmi2".
#SBATCH --job-name=lowl
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=04:00:00

# Saving a matrix of many gigabytes is slow, so it is done once an hour.
exec ${LOWL_LAUNCH-srun --kill-on-bad-exit} lowl "$1" --set checkpoint.every_seconds=3600 "${@:2}"
