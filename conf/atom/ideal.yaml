_target_: simtorch.nn.MetasurfaceLayer
