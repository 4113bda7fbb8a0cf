defaults: [rayleigh, _self_]
_target_: simtorch.channels.LineOfSight
