# CPU nodes on AWS. Set the image and the region, then: ray up cluster/launcher.yaml
cluster_name: scapi
auth_mode: token # `ray up` copies your token to the nodes
max_workers: 4

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false
auth:
  ssh_user: ubuntu

docker:
  image: registry.example.com/scapi:latest # built from cluster/Dockerfile
  container_name: scapi
  run_options: ["--ulimit nofile=65536:65536"]

head_node_type: head
available_node_types:
  head:
    resources: { CPU: 0 } # its cores are for the driver's fits
    node_config:
      InstanceType: m6i.2xlarge
  worker:
    # scapi uses the nodes that are there and asks for no more, so the minimum is the size.
    min_workers: 4
    max_workers: 4
    resources: { CPU: 16 }
    node_config:
      InstanceType: c6i.4xlarge
      InstanceMarketOptions: { MarketType: spot } # a lost node's shards are redone elsewhere

setup_commands: [] # Ray's default would install a nightly Ray
head_setup_commands:
  - pip install --user boto3
head_start_ray_commands:
  - ray start --head --port=6379 --object-manager-port=8076 --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076
