# An autoscaled raykern cluster on AWS. Run `ray up cluster.yaml` from the root of a clone.
# docs/clusters.md walks through it.
cluster_name: raykern
max_workers: 20
upscaling_speed: 2.0
idle_timeout_minutes: 3

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

# The image pins Python and Ray. Ray uses a node's GPUs only where it finds the NVIDIA runtime.
docker:
  image: rayproject/ray:2.61.0-py311-gpu
  container_name: raykern
  pull_before_run: true

head_node_type: head
available_node_types:
  head:
    # With no CPUs to offer, the head runs the driver and the coordinator and holds no cluster.
    resources: {CPU: 0}
    node_config:
      InstanceType: m6i.2xlarge
      BlockDeviceMappings: &disk
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 200}}
  cpu:
    min_workers: 0
    max_workers: 16
    # One worker a physical core: BLAS gains nothing from the second thread.
    resources: {CPU: 8}
    node_config:
      InstanceType: m6i.4xlarge
      InstanceMarketOptions: {MarketType: spot}
      BlockDeviceMappings: *disk
      # Ray gives only the head access to S3. Workers read and write the data too.
      IamInstanceProfile: &role {Name: ray-autoscaler-v1}
  gpu:
    min_workers: 0
    max_workers: 4
    # With CPUs to offer, these nodes would be launched for CPU work once the others ran out.
    resources: {CPU: 0, GPU: 1}
    node_config:
      InstanceType: g5.2xlarge
      # This torch needs driver 580, and Ray's default image is years older. See docs/clusters.md.
      ImageId: resolve:ssm:/aws/service/deeplearning/ami/x86_64/base-oss-nvidia-driver-gpu-ubuntu-22.04/latest/ami-id
      BlockDeviceMappings: *disk
      IamInstanceProfile: *role
    # These take the place of the other workers' commands, and do not add to them.
    worker_setup_commands:
      - &as_the_head >-
        build=$(mktemp -d) && cp -r ~/raykern/. "$build" &&
        pip install --constraint ~/raykern/head-versions.txt "$build" && rm -rf "$build"
      - pip install --constraint ~/raykern/head-versions.txt "torch==2.13.0"

file_mounts:
  ~/raykern: .
rsync_exclude: ["**/.git", "**/.venv", "**/__pycache__"]
rsync_filter: [".gitignore"]

setup_commands: []
head_setup_commands:
  # A second `ray up` reuses the container, so the build starts from a new folder.
  - >-
    build=$(mktemp -d) && cp -r ~/raykern/. "$build" &&
    pip install "ray[data,serve]==2.61.0" boto3 "$build" && rm -rf "$build"
  # Workers get their mounts from the head, so one that starts days later has the same versions.
  - pip list --format=freeze --exclude raykern > ~/raykern/head-versions.txt
worker_setup_commands:
  - *as_the_head

# The dashboard runs any code that it is sent, so it listens on loopback: `ray dashboard` tunnels.
head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; ray start --head --port=6379 --object-manager-port=8076
    --autoscaling-config=~/ray_bootstrap_config.yaml --dashboard-host=127.0.0.1
    --disable-usage-stats
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076
