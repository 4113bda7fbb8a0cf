# Four users 10 m away, at -45, -15, 15 and 45 degrees. exact is the best fixed policy,
# and the printed baselines keep one precoder for all draws too.
mode: statistical
bits: 8
channel: rician
channel.positions_m: [[-7.07, 0, 7.07], [-2.59, 0, 9.66], [2.59, 0, 9.66], [7.07, 0, 7.07]]
schemes: [precoded, exact, bare_precoded]
solvers:
  precoded: { _target_: two_timescales.precoded, effort: "${effort}" }
  bare_precoded: { _target_: two_timescales.bare_precoded }
figure:
  x: channel.k_factor_db
  only: { scheme: [precoded, exact, bare_precoded] }
  labels:
    channel.k_factor_db: Rician factor (dB)
    precoded: A precoder for each draw
    exact: Fixed policy
    bare_precoded: The precoder, no SIM
hydra: { mode: MULTIRUN, sweeper.params: { channel.k_factor_db: "0,5,10,15,20" } }
