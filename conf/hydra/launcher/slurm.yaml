# Needs the slurm extra. Add your cluster's settings, as in hydra.launcher.partition=short.
defaults: [submitit_slurm, _self_]
cpus_per_task: 2
mem_gb: 4
timeout_min: 120
array_parallelism: 64
