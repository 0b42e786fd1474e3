# One Slurm job for each job of a sweep. One that is preempted or runs out of time carries on.
defaults:
  - submitit_slurm

name: hybrida
partition: null       # null: the cluster's default, as for account, qos and constraint
timeout_min: 240
max_num_timeout: 3    # how often a job may run out of time and be queued again
cpus_per_task: 2
mem_gb: 8
gpus_per_node: null   # 1 with trainer=gpu
nodes: 1              # more than one node or task needs trainer=ddp
tasks_per_node: 1
array_parallelism: 64
