# A Ray cluster on your own machines, over SSH. See docs/clusters.md.
#
# Fill in the addresses and the login, then from the project's root:  ray up cluster/config.yaml
# Each machine needs Linux, rsync, and Python 3.11 or later with venv, in one version on all.
cluster_name: lfgibbs

provider:
  type: local
  head_ip: HEAD_ADDRESS
  worker_ips: [WORKER_ADDRESS_1, WORKER_ADDRESS_2]

auth:
  ssh_user: YOUR_LOGIN
  ssh_private_key: ~/.ssh/id_ed25519

auth_mode: token
upscaling_speed: 10

file_mounts:
  ~/lfgibbs_ray: .
  # This machine's versions. `make install` writes them, and so does: python cluster/pin_versions.py
  ~/lfgibbs_versions.txt: cluster/pins/versions.txt
rsync_exclude: [.git, .venv, runs, "*.zarr", __pycache__, ".*_cache"]
rsync_filter: [.gitignore]

setup_commands:
  - test -x ~/lfgibbs_venv/bin/pip || python3 -m venv ~/lfgibbs_venv
  # The package source. Add whatever your own models import.
  - ~/lfgibbs_venv/bin/pip install --quiet -c ~/lfgibbs_versions.txt --editable "$HOME/lfgibbs_ray[s3]"
  # Ray's own commands over SSH find `ray` and `python` through this file.
  - grep -qs lfgibbs_venv ~/.bashrc || echo 'export PATH="$HOME/lfgibbs_venv/bin:$PATH"' >> ~/.bashrc

# Idle workers stay for ten minutes, so that the next round need not wait for their imports.
head_start_ray_commands:
  - ray stop
  # Under the second autoscaler, which `ray up` selects, workers of the local provider never join.
  - >-
    ulimit -n $(ulimit -Hn); RAY_enable_autoscaler_v2=0
    RAY_idle_worker_killing_time_threshold_ms=600000 ray start --head --port=6379
    --autoscaling-config=~/ray_bootstrap_config.yaml --dashboard-host=127.0.0.1 --disable-usage-stats

worker_start_ray_commands:
  - ray stop
  - >-
    ulimit -n $(ulimit -Hn); RAY_idle_worker_killing_time_threshold_ms=600000
    ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
