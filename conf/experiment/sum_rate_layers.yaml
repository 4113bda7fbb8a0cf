# @package _global_
# Sum rate against the number of layers, beside An et al.'s schemes, WMMSE and the upper bound.
schemes: [sum_rate, alternating, refinement, codebook]
realizations: 100
figure: { name: sum_rate_layers, x: L, labels: { sum_rate: simtorch } }
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      L: 1,2,4,6,8
