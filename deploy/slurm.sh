#!/usr/bin/env bash
#SBATCH --job-name=tubepact
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=01:00:00
#SBATCH --signal=B:TERM@120
#
# sbatch deploy/slurm.sh PROBLEM RESULT.json, from an activated environment that every node sees.
# Submitting it again resumes from the checkpoint.
set -euo pipefail
problem=${1:?give the problem file}
result=${2:?give the result file}

RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
# Ray's sockets go in this folder, and a socket's path must be short. A site's TMPDIR often is not.
export RAY_TMPDIR=/tmp/ray-$UID-$SLURM_JOB_ID

# A head asks cloud metadata addresses where it runs, unless its home has this file. It also posts
# a report with statistics off. Python's user packages stay where they are.
mkdir -p "$RAY_TMPDIR"
chmod 700 "$RAY_TMPDIR"
echo '{}' >"$RAY_TMPDIR/ray_bootstrap_config.yaml"
export RAY_USAGE_STATS_REPORT_URL=${RAY_USAGE_STATS_REPORT_URL:-http://127.0.0.1:9/}
export PYTHONUSERBASE=${PYTHONUSERBASE:-$HOME/.local}

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
port=$((20000 + SLURM_JOB_ID % 10000))
address="${nodes[0]}:$port"
start=(ray start --block "--num-cpus=$SLURM_CPUS_PER_TASK")
step=(srun --nodes=1 --ntasks=1 "--cpus-per-task=$SLURM_CPUS_PER_TASK")

# Wait, for a limited time, until this many nodes have joined. On a dead head, ray.init ignores TERM.
await() {
  for _ in {1..40}; do
    if timeout -k 5 20 python -c '
import sys, ray
ray.init(address=sys.argv[1])
sys.exit(sum(node["Alive"] for node in ray.nodes()) < int(sys.argv[2]))' "$address" "$1" 2>/dev/null; then
      return
    fi
    sleep 3
  done
  echo "fewer than $1 Ray nodes came up at $address" >&2
  exit 1
}

# This script runs on the first node, so the run's driver is on the head.
"${step[@]}" "--nodelist=${nodes[0]}" env "HOME=$RAY_TMPDIR" \
  "${start[@]}" --head "--port=$port" --include-dashboard=false &
await 1
for node in "${nodes[@]:1}"; do
  "${step[@]}" "--nodelist=$node" "${start[@]}" "--address=$address" &
done
await "${#nodes[@]}"

# With exec, Slurm's warning before the time limit reaches tubepact, which then saves and stops.
# Slurm ends the Ray nodes with the job.
exec tubepact run "$problem" --address "$address" --out "$result" --checkpoint "$result.checkpoint"
