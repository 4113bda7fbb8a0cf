# @package _global_
# The minimum rate against the number of access points on a ring, with a map of each layout.
mode: network
L: 2
schemes: [joint, hybrid]
realizations: 100
figure: { name: access_points, x: network.access_points }
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      network.access_points: 1,2,4,8,12,16
