_target_: simtorch.channels.Gaussian
covariance: ??? # a file with [K, M, M] or [M, M]
delay_spread_s: null # in a band; without this or taps, fading is flat
tap_delays_s: null
tap_powers_db: null
