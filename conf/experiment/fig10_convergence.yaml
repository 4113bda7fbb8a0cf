# @package _global_
# Convergence with statistical CSI.
defaults: [fig9_bound, _self_]
figure:
  name: fig10_convergence
  x: step
  only: { L: [4], power_dbm: [10] }
  same_runs_as: fig9_bound
