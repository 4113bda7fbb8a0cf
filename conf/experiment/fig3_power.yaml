# @package _global_
# Minimum rate against the transmit power.
defaults: [paper, _self_]
figure: { name: fig3_power, x: power_dbm }
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      power_dbm: -10,0,10,20,30
