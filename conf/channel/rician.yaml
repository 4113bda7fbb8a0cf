defaults: [rayleigh, _self_]
_target_: simtorch.channels.Rician
k_factor_db: 10
