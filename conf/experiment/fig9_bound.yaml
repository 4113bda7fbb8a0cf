# @package _global_
# The statistical bound against the transmit power, with the true rates beside it.
mode: statistical
schemes: [exact, gp_gd]
figure: { name: fig9_bound, x: power_dbm, log_y: true }
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      L: 2,4
      M: 16,36
      power_dbm: -40,-30,-20,-10,0,10,30
