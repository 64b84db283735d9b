#!/usr/bin/env bash
# One shard of a campaign for each task of a Slurm job array:
#
#   sbatch scripts/slurm-array.sh DIR --target glusterfs --duration 6h --jobs auto
#
# DIR must be on a file system that all nodes share, and the other arguments go to `themis fuzz`. A task
# that is requeued, or submitted again with the same DIR, resumes. THEMIS names a binary that is not on PATH.
#
# Docker's containers are outside Slurm's limits, so a shard takes a whole node. SIGTERM comes early
# enough for it to remove them.
#SBATCH --job-name=themis
#SBATCH --array=1-4
#SBATCH --time=8:00:00
#SBATCH --exclusive
#SBATCH --signal=B:TERM@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

if [ $# -eq 0 ] || [[ $1 == -* ]] || [ -z "${SLURM_ARRAY_TASK_ID:-}" ]; then
  echo "usage: sbatch [--array=1-N] slurm-array.sh DIR [FLAGS OF themis fuzz]..." >&2
  exit 2
fi
out=$1/shard-$SLURM_ARRAY_TASK_ID
corpus=$1/corpus
shift

if [ -e "$out/run.json" ]; then
  start=(--resume)
else
  start=(--seed $((SLURM_ARRAY_JOB_ID * 10000 + SLURM_ARRAY_TASK_ID)))
fi
exec "${THEMIS:-themis}" fuzz --out "$out" --corpus "$corpus" "${start[@]}" "$@"
