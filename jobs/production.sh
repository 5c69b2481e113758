#!/bin/bash
# A production run that requeues itself until it is done. `hpc-swim submit` writes such a script for you;
# this one is for editing by hand. With hpc-swim on your PATH:
#
#   sbatch --nodes=4 --ntasks-per-node=64 jobs/production.sh CASE OUTPUT [--set KEY=VALUE ...]
#
#SBATCH --job-name=hpc-swim
#SBATCH --time=24:00:00
#SBATCH --cpus-per-task=1
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

case=${1:?give the case file} output=${2:?give the output folder}
shift 2

cancelled=0
trap 'cancelled=1' TERM
trap : USR1

srun --cpus-per-task=1 --kill-on-bad-exit=1 hpc-swim run "$case" --output "$output" --resume "$@" || exit

if [ "$cancelled" = 0 ] && grep -q '^stopped' "$output/status.txt"; then
    scontrol requeue "$SLURM_JOB_ID"
fi
