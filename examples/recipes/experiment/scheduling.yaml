# Three antennas, and users at random places. The references choose among all K users too.
N: 3
channel.region_m: [[-20, 20], [-20, 20], [10, 30]]
realizations: 40
schemes: [scheduled, at_random]
solvers:
  scheduled: { _target_: scheduling.scheduled, effort: "${effort}" }
  at_random: { _target_: scheduling.at_random, effort: "${effort}" }
figure:
  x: K
  labels: { scheduled: Scheduled, at_random: Users at random }
  only: { scheme: [scheduled, at_random, wmmse_no_stack, sum_capacity] }
hydra: { mode: MULTIRUN, sweeper.params: { K: "3,4,6,8,12" } }
