# Three users, and an eavesdropper who is nearer than any of them.
K: 4
N: 3
realizations: 20
schemes: [secret, unaware]
solvers:
  secret: { _target_: secrecy_rate.secret, effort: "${effort}" }
  unaware: { _target_: secrecy_rate.unaware, effort: "${effort}" }
figure:
  x: power_dbm
  y: secrecy_rate
  labels:
    secrecy_rate: Mean min. secrecy rate (bit/s/Hz)
    secret: For secrecy
    unaware: Joint, unaware of it
hydra: { mode: MULTIRUN, sweeper.params: { power_dbm: "-20,-10,0,10,20" } }
