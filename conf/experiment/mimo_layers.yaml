# @package _global_
# Sum rate and NMSE against the layers at each end, at a low SNR like An et al.'s.
mode: mimo
M: 100
power_dbm: 20
noise_dbm: -110
gain_dbi: 0
channel: kronecker
channel.distance_m: 250
channel.reference_gain_db: -61.4 # free space at 28 GHz
hardware.diffraction: band_limited
realizations: 20
schemes: [sum_rate, fit]
figure: { name: mimo_layers, x: L }
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      L: 1,2,3,4,6,8
