# @package _global_
# Minimum rate against the number of layers.
defaults: [paper, _self_]
figure: { name: fig1_layers, x: L }
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      L: 1,2,4,6,8
