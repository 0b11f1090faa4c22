# An on-demand head, spot workers that come and go with the load, and stores on S3.
# It passes Ray's validation, and has not been run on AWS. See docs/clusters.md.
#
# Fill in each YOUR_ name, then from the project's root:  ray up cluster/aws.yaml
cluster_name: lfgibbs

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false  # spot instances cannot be stopped

auth:
  ssh_user: ubuntu

auth_mode: token
max_workers: 32
idle_timeout_minutes: 5

head_node_type: head
available_node_types:
  head:
    resources: {}
    node_config:
      InstanceType: m7a.xlarge
      ImageId: &image resolve:ssm:/aws/service/canonical/ubuntu/server/24.04/stable/current/amd64/hvm/ebs-gp3/ami-id
      BlockDeviceMappings: &disk [{DeviceName: /dev/sda1, Ebs: {VolumeSize: 60}}]
      # Let in SSH from your own address, and everything from the group itself. Given no group, Ray
      # makes one that opens SSH to the world.
      SecurityGroupIds: &groups [YOUR_SECURITY_GROUP_ID]
      # A role with aws-head-policy.json: the bucket, starting workers, and looking up their image.
      IamInstanceProfile: {Name: YOUR_HEAD_PROFILE}
  # The same processor as the head's, so that a block gives the same draws wherever it runs.
  spot:
    min_workers: 0
    max_workers: 32
    resources: {}
    node_config:
      InstanceType: c7a.8xlarge
      ImageId: *image
      BlockDeviceMappings: *disk
      SecurityGroupIds: *groups
      # A role with aws-worker-policy.json: the bucket alone.
      IamInstanceProfile: {Name: YOUR_WORKER_PROFILE}
      InstanceMarketOptions: {MarketType: spot}

file_mounts:
  ~/lfgibbs_ray: .
  # This machine's versions. `make install` writes them, and so does: python cluster/pin_versions.py
  ~/lfgibbs_versions.txt: cluster/pins/versions.txt
rsync_exclude: [.git, .venv, runs, "*.zarr", __pycache__, ".*_cache"]
rsync_filter: [.gitignore]

setup_commands:
  - cloud-init status --wait; sudo apt-get update -qq && sudo apt-get install -y -qq python3-venv
  - test -x ~/lfgibbs_venv/bin/pip || python3 -m venv ~/lfgibbs_venv
  - ~/lfgibbs_venv/bin/pip install --quiet -c ~/lfgibbs_versions.txt --editable "$HOME/lfgibbs_ray[s3]" boto3
  - grep -qs lfgibbs_venv ~/.bashrc || echo 'export PATH="$HOME/lfgibbs_venv/bin:$PATH"' >> ~/.bashrc
  # Where commands put a store when they are given no --store.
  - grep -qs LFGIBBS_RUNS ~/.bashrc || echo 'export LFGIBBS_RUNS=s3://YOUR_BUCKET/runs' >> ~/.bashrc

head_setup_commands: []

# Idle workers stay for ten minutes, so that the next round need not wait for their imports.
head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; RAY_idle_worker_killing_time_threshold_ms=600000 ray start --head --port=6379
    --autoscaling-config=~/ray_bootstrap_config.yaml --dashboard-host=127.0.0.1 --disable-usage-stats

worker_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; RAY_idle_worker_killing_time_threshold_ms=600000
    ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
