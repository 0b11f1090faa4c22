#!/bin/bash
# A Ray cluster for one Slurm job. See docs/clusters.md.
#
#   sbatch --nodes=4 cluster/slurm.sh python analysis.py
#
# Submit it with your Python environment active, from a folder that every node mounts.
#SBATCH --job-name=lfgibbs
#SBATCH --time=04:00:00
#SBATCH --exclusive
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
set -euo pipefail
[ $# -gt 0 ] || { echo "Give the command to run, such as: python analysis.py" >&2; exit 2; }

# The token lives in this job's environment alone.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
export RAY_SYMMETRIC_RUN_CLUSTER_WAIT_TIMEOUT=300
# Idle workers stay for ten minutes, so that the next round need not wait for their imports.
export RAY_idle_worker_killing_time_threshold_ms=600000
# This script runs on the first node. Some systems give a machine's own name a loopback address.
head=$( (getent ahostsv4 "$SLURMD_NODENAME" || true; hostname -I) | awk '!/^127\./ && !found++ {print $1}')

# Shortly before the time limit the job goes back into the queue, and its command then resumes the store.
trap 'scontrol requeue "$SLURM_JOB_ID"; wait' USR1

# Ray's own status hides a head that failed to start, so the command leaves its status in a file.
status=$(mktemp "$PWD/.lfgibbs-status.XXXXXX")
trap 'rm -f "$status"' EXIT
srun --nodes="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1 --cpu-bind=none --wait=10 \
    ray symmetric-run --address "$head:6379" --min-nodes "$SLURM_JOB_NUM_NODES" -- \
    bash -c '"$@"; echo $? > "$0"' "$status" "$@" &
wait $! || true
[ -s "$status" ] || { echo "The command did not finish: see Ray's messages above." >&2; exit 1; }
exit "$(cat "$status")"
