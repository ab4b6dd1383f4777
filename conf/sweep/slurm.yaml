# @package _global_
# One Slurm job for each run. A job that is pre-empted or runs out of time is queued again, and
# goes on from its checkpoint. Set hydra.launcher.partition for your cluster.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    timeout_min: 60
    max_num_timeout: 100
    cpus_per_task: ${threads}
    mem_gb: 4
    gpus_per_node: ${cbwlc.gpus:${device}}
