# @package _global_
# The three fairness indices against the number of users.
defaults: [fig5_users, _self_]
figure:
  name: fig6_fairness
  y: [min_max, jain, one_minus_gini]
  log_y: false
  same_runs_as: fig5_users
