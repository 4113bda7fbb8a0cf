# @package _global_
# Sum rate and NMSE against the layers at each end, with An et al.'s link budget.
mode: mimo
M: 100
power_dbm: 20
noise_dbm: -110
gain_dbi: 0
realizations: 20
schemes: [sum_rate, fit]
figure: { name: mimo_layers, x: L }
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      L: 1,2,3,4,6,8
