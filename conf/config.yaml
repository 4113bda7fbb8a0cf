# The keys and their defaults are the dataclasses of simtorch/experiments/config/schema.py.
# `python train.py --help` lists them, and docs/configuration.md explains them.
defaults:
  - schema
  - channel: auto
  - atom: ideal
  - _self_
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: ${hydra.run.dir}
    subdir: ${sweep_point:}
  output_subdir: null # Hydra would write there before a folder can be refused
  job:
    chdir: false
  callbacks:
    sweep:
      _target_: simtorch.experiments.sweep.SweepCallback
  help:
    app_name: simtorch
    header: "Max-min fair beamforming with stacked intelligent metasurfaces. Set keys as in L=8 bits=2.\n"
