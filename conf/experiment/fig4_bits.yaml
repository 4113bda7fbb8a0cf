# @package _global_
# Minimum rate against the phase resolution.
defaults: [paper, _self_]
figure: { name: fig4_bits, x: bits }
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      bits: 1,2,3,4,5,6,8
