# @package _global_
# The net rate and the NMSE against the pilot slots, in a coherence block of 200 symbols.
schemes: [joint, hybrid]
realizations: 100
pilots.coherence_symbols: 200
figure: { name: pilots, x: pilots.slots, y: [net_min_rate, estimate_nmse_db] }
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      pilots.slots: 2,4,6,9,12,16,24
