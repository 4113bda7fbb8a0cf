# Each weight gives one point of the trade-off.
realizations: 12
schemes: [designed, rate_only]
solvers:
  designed: { _target_: sensing.designed, weight: 0.1, effort: "${effort}" }
  rate_only: { _target_: sensing.rate_only, effort: "${effort}" }
figure:
  x: crb_db
  y: min_rate
  only: { scheme: [designed, rate_only, digital] }
  labels:
    crb_db: Mean CRB on the angle (dB rad$^2$)
    designed: For both
    rate_only: Joint, for the rate alone
hydra: { mode: MULTIRUN, sweeper.params: { solvers.designed.weight: "0.01,0.03,0.1,0.3,1,3" } }
