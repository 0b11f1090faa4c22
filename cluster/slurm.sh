#!/bin/bash
# A Ray cluster for one Slurm job. See docs/clusters.md.
#
#   sbatch --nodes=4 cluster/slurm.sh python analysis.py
#
# Submit it with your Python environment active, from a folder that every node mounts.
#SBATCH --job-name=lfgibbs
#SBATCH --time=04:00:00
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --no-kill
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append
set -euo pipefail
[ $# -gt 0 ] || { echo "Give the command to run, such as: python analysis.py" >&2; exit 2; }

# The token lives in this job's environment alone.
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
# Idle workers stay for ten minutes, so that the next round need not wait for their imports.
export RAY_idle_worker_killing_time_threshold_ms=600000
# This script runs on the first node. Some systems give a machine's own name a loopback address.
head=$( (getent ahostsv4 "$SLURMD_NODENAME" || true; hostname -I) | awk '!/^127\./ && !found++ {print $1}')
# Another Ray may share a node, so this one has free ports and a folder to itself.
read -r port client_port < <(python -c 'import socket
servers = [socket.create_server(("", 0)) for _ in range(2)]
print(*(server.getsockname()[1] for server in servers))')
export RAY_ADDRESS="$head:$port"

new_folder() {
    # Ray keeps sockets in it, whose paths have a limit of 107 bytes.
    local LC_ALL=C parent=${RAY_TMPDIR:-${TMPDIR:-/tmp}}
    [[ $parent =~ ^/[[:alnum:]/._-]{1,30}$ && -w $parent ]] || parent=/tmp
    mktemp -d "$parent/ray.XXXXXX"
}

start_ray() {
    ulimit -n "$(ulimit -Hn)"  # Ray holds connections to every worker
    # Ray would count all of the machine's CPUs, whatever the job was given.
    exec ray start --block --num-cpus="$SLURM_CPUS_ON_NODE" \
        --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0 "$@"
}

run_worker() {
    local first_node=$1 nodes
    (start_ray --address="$RAY_ADDRESS" --temp-dir="$(new_folder)")
    echo "Ray has ended on $SLURMD_NODENAME." >&2
    # Under --no-kill, Slurm may keep a job that has lost its first node, idle until the time limit.
    while sleep 30; do
        nodes=$(squeue --noheader --jobs="$SLURM_JOB_ID" --states=RUNNING --format=%N) || continue
        if [ -n "$nodes" ] && scontrol show hostnames "$nodes" | awk -v node="$first_node" \
            '$0 == node {found = 1} END {exit found || !NR}'; then
            scontrol requeue "$SLURM_JOB_ID"
        fi
    done
}

# Each Ray ends its own processes when it is told to end. Stopping them by name would hit other jobs too.
trap 'kill $(jobs -p) 2>/dev/null || true; wait ${head_process:-} || true' EXIT
# Shortly before the time limit the job goes back into the queue, and its command then resumes the store.
trap 'scontrol requeue "$SLURM_JOB_ID"; wait' USR1

folder=$(new_folder)
start_ray --head --node-ip-address="$head" --port="$port" --ray-client-server-port="$client_port" \
    --temp-dir="$folder" > "$folder/start.log" 2>&1 &
head_process=$!
until [ -s "$folder/ray_current_cluster" ]; do
    if ! kill -0 "$head_process" 2>/dev/null; then
        cat "$folder/start.log" >&2
        echo "Ray did not start: see its messages above." >&2
        exit 1
    fi
    sleep 1
done
echo "The head of Ray is at $RAY_ADDRESS, with its logs in $folder."

if ((workers = SLURM_JOB_NUM_NODES - 1)); then
    # The others go on when one of them dies, whatever the site's defaults are.
    srun --nodes="$workers" --ntasks="$workers" --ntasks-per-node=1 --exclude="$SLURMD_NODENAME" \
        --cpu-bind=none --export=ALL --no-kill --kill-on-bad-exit=0 --wait=0 \
        bash -c "$(declare -f new_folder start_ray run_worker); run_worker $SLURMD_NODENAME" &
    python - "$SLURM_JOB_NUM_NODES" <<'PYTHON' &
import sys, time, ray

ray.init(logging_level="ERROR")
wanted, deadline = int(sys.argv[1]), time.monotonic() + 300
while (joined := len(ray.nodes())) < wanted and time.monotonic() < deadline:
    time.sleep(1)
if joined < wanted:
    print(f"Only {joined} of {wanted} nodes have joined. The command starts on those.", file=sys.stderr)
PYTHON
    wait $!
fi

# In the background, because bash handles no signal while it waits for a command in the foreground.
ulimit -n "$(ulimit -Hn)"
"$@" &
status=0
wait $! || status=$?
echo "The command has ended with status $status. Ray is now stopped, which srun may report as an error."
exit "$status"
