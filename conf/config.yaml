# Every key is explained in docs/configuration.md.
defaults:
  - _self_
  - channel: rayleigh
  - atom: ideal
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

mode: instantaneous # or statistical
L: 4 # layers
M: 36 # atoms a layer
K: 4 # users
N: null # antennas; null is as many as users
power_dbm: 10
noise_dbm: -90
gain_dbi: 5
bits: auto # 8, or 3 in statistical mode; null is continuous
schemes: null # null is the command's usual list
effort: 1 # of joint, sum_rate, maximize and exact: from 0.01 to 64

realizations: null # null is 200, or all of a channel file
seed: 0
device: cpu
precision: single # or double
threads: null # null is one for M below 100, and otherwise this job's share of the cores
chunk_size: null # realisations solved and saved at a time
shards: 1
shard: 0
run: null # a run folder whose solutions evaluate.py takes

hardware: # lengths that end in _wl are in wavelengths
  shape: null # [rows, columns], or a list of them; null is a square
  frequency_hz: 28e9
  pitch_wl: 0.5
  atom_size_wl: null # null is the pitch
  thickness_wl: null # null is 5
  gaps_wl: null
  antenna_positions_wl: null
  loss_db: 0
  propagation: auto

channel:
  file: null # your own channels, in place of a model
  variable: null
  axes: null
  index: null # what is picked on an axis I
  conjugate: false
  order: row # or column, or sionna

solvers:
  gp_gda: { rounds: 8, steps: 100, shrink: 0.8, slope: 0.3, tau: 10 }
  gp_gda_continuous: ${.gp_gda}
  equal_gda: ${.gp_gda}
  gp_gd: { rounds: 8, steps: 100, shrink: 0.8, slope: 0.3 }
  exhaustive: { search_bits: 1 }
  joint:
    effort: ${effort}
    starts: null
    weights: null
  sum_rate:
    effort: ${effort}
    starts: null
  maximize:
    effort: ${effort}
    starts: null
    objective: simtorch.solvers.proportional_fairness
  exact:
    effort: ${effort}
    starts: null

statistical:
  samples: 1000 # to optimise on, where the model is not Gaussian
  target_rate: 0.1 # for the outage probability
  outage_level: 0.1 # for the outage rate

errors: # what evaluate.py run=DIR scores the solutions under
  phase_std_deg: 5
  dead_fraction: 0.01
  estimation_nmse_db: -20

learn:
  model:
    _target_: simtorch.learning.UnrolledSolver
    steps: 16
  loss: max_min # or soft_min, or sum_rate
  iterations: 600
  batch_size: 64
  lr: 0.03
  checkpoint_every: 50

figure: # how a sweep is drawn
  name: sweep
  x: null # null is the first key that differs; step draws convergence
  y: [min_rate]
  log_y: false
  only: null
  same_runs_as: null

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
