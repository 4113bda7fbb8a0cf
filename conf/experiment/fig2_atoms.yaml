# @package _global_
# Minimum rate against the atoms in a layer.
defaults: [paper, _self_]
figure: { name: fig2_atoms, x: M }
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      M: 16,36,64,100
