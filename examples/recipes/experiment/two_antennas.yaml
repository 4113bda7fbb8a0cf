# Two users with two antennas each. To sum_rate and the references, each antenna is a user.
K: 4
channel.positions_m: [[0, 10, 10], [0, 10, 10], [0, 20, 10], [0, 20, 10]]
realizations: 20
schemes: [log_det, sum_rate]
solvers.log_det: { _target_: two_antennas.log_det, effort: "${effort}" }
figure:
  x: L
  labels: { log_det: Two antennas a user, sum_rate: Each antenna a user }
hydra: { mode: MULTIRUN, sweeper.params: { L: "1,2,3,4,6" } }
