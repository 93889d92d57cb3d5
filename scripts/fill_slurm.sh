#!/usr/bin/env bash
# One shard of a job array. From a directory with study.toml, and with jetcal on the PATH:
#
#   sbatch --array=0-99 fill_slurm.sh
#   jetcal merge shards -o merged.root
#
# The first array notes its size in shards/.total, so `sbatch --array=7,42 fill_slurm.sh` repeats
# two shards of those 100. SHARDS=100 states the size instead.
#SBATCH --job-name=jetcal-fill
#SBATCH --cpus-per-task=2
#SBATCH --mem=2G
#SBATCH --time=02:00:00
set -euo pipefail

shard=$SLURM_ARRAY_TASK_ID
total=${SHARDS:-$(cat shards/.total 2>/dev/null || true)}
if [ -z "$total" ]; then
  total=$SLURM_ARRAY_TASK_COUNT
  span=$((SLURM_ARRAY_TASK_MAX - SLURM_ARRAY_TASK_MIN + 1))
  if ((total == 1 || total != span || SLURM_ARRAY_TASK_MIN > 1)); then
    echo "This is no whole array, so say how many shards there are: SHARDS=100 sbatch ..." >&2
    exit 2
  fi
fi
mkdir -p shards
echo "$total" >"shards/.total.$shard"
mv "shards/.total.$shard" shards/.total
exec jetcal fill --config study.toml --shard "$shard/$total" -o "shards/$shard.root"
