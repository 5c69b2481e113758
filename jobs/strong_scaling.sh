#!/bin/bash
# A strong scaling study on 1, 2, 4 ... ranks, up to all that the job has. From the project's folder:
#
#   sbatch --nodes=4 --ntasks-per-node=64 jobs/strong_scaling.sh [options of scaling/study.py]
#
#SBATCH --job-name=strong-scaling
#SBATCH --time=02:00:00
#SBATCH --cpus-per-task=1
#SBATCH --exclusive

exec "${PYTHON:-.venv/bin/python}" scaling/study.py strong --launcher srun "$@"
