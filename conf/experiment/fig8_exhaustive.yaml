# @package _global_
# The statistical bound (3 bits) against exhaustive search (1 bit).
mode: statistical
schemes: [exact, gp_gd, exhaustive]
K: 2
M: 4
figure: { name: fig8_exhaustive, x: power_dbm, log_y: true }
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      L: 1,2
      power_dbm: -30,-20,-10,0,10,20,30
