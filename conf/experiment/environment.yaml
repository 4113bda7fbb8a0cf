# @package _global_
# The minimum rate against the atoms of a single surface between a base station and the users.
mode: environment
L: 1
schemes: [joint, hybrid, equal_random]
realizations: 48
figure: { name: environment, x: M }
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      M: 16,36,64,144,256,576,1024
