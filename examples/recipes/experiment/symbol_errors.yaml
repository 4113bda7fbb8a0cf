realizations: 20
schemes: [simulated, predicted, without_stack]
solvers:
  simulated: { _target_: symbol_errors.simulated, effort: "${effort}" }
  predicted: { _target_: symbol_errors.predicted, effort: "${effort}" }
  without_stack: { _target_: symbol_errors.without_stack }
figure:
  x: power_dbm
  y: ser
  log_y: true
  order: [predicted, simulated]
  labels:
    ser: Symbol error rate
    simulated: Simulated
    predicted: Closed form
    without_stack: No SIM, closed form
hydra: { mode: MULTIRUN, sweeper.params: { power_dbm: "-8,-6,-4,-2,0,2,4" } }
