# Rayleigh fading, or with mode=mimo the Kronecker model.
defaults: [rayleigh, _self_]
