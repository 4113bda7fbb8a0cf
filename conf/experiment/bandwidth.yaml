# @package _global_
# Minimum rate against the bandwidth, on 32 subcarriers with an exponential delay profile.
schemes: [joint, hybrid, carrier]
realizations: 48
band: { subcarriers: 32 }
channel: { delay_spread_s: 3e-9 }
figure: { name: bandwidth, x: band.width_hz }
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      band.width_hz: 10e6,50e6,100e6,200e6,400e6,800e6
