# @package _global_
# Minimum rate against the number of users.
defaults: [paper, _self_]
N: 10
figure: { name: fig5_users, x: K, log_y: true }
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      K: 2,4,6,8,10
