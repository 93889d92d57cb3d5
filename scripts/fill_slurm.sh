#!/usr/bin/env bash
# One shard of a job array. From a directory with study.toml, and with jetcal on the PATH:
#
#   sbatch --array=0-99 fill_slurm.sh
#   jetcal merge shards -o merged.root
#
# To repeat some shards, keep their total: SHARDS=100 sbatch --array=7,42 fill_slurm.sh
#SBATCH --job-name=jetcal-fill
#SBATCH --cpus-per-task=2
#SBATCH --mem=2G
#SBATCH --time=02:00:00
set -euo pipefail

shard=$SLURM_ARRAY_TASK_ID
jetcal fill --config study.toml --shard "$shard/${SHARDS:-$SLURM_ARRAY_TASK_COUNT}" -o "shards/$shard.root"
