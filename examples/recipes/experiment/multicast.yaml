# Two groups, of K / 2 users each, at random places.
N: 2
channel.region_m: [[-20, 20], [-20, 20], [10, 30]]
realizations: 40
schemes: [groups, in_turn]
solvers:
  groups: { _target_: multicast.groups, effort: "${effort}" }
  in_turn: { _target_: multicast.in_turn, effort: "${effort}" }
figure:
  x: K
  only: { scheme: [groups, in_turn] } # our references send each user a stream of its own
  labels: { groups: Multicast, in_turn: Two users at a time }
hydra: { mode: MULTIRUN, sweeper.params: { K: "2,4,6,8,12" } }
