_target_: simtorch.nn.FormulaLayer
min_amplitude: 0.2
offset_rad: 1.3508848410436110 # 0.43 pi
steepness: 1.6
