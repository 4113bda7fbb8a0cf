_target_: simtorch.channels.Rayleigh
positions_m: null # [x, y, z] for each user; null is the paper's row
region_m: null # or a box for random positions: [low, high] for x, y and z
reference_gain_db: -30
path_loss_exponent: 3.5
delay_spread_s: null # in a band; without this or taps, fading is flat
tap_delays_s: null
tap_powers_db: null
