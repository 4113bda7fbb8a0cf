# @package _global_
# Convergence with instantaneous CSI.
defaults: [fig1_layers, _self_]
figure:
  name: fig7_convergence
  x: step
  only: { L: [4, 8], scheme: [joint, gp_gda, equal_gda, digital, full_digital, no_stack] }
  same_runs_as: fig1_layers
