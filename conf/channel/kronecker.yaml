# For mode=mimo.
_target_: simtorch.channels.Kronecker
distance_m: 100
reference_gain_db: -30
path_loss_exponent: 3.5
transmit_correlation: null # a file with [M, M]; null is isotropic scattering
receive_correlation: null
