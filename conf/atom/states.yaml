_target_: simtorch.nn.StateLayer
file: ??? # Touchstone, CST or HFSS files: one, a list, a pattern or a folder
ports: null # [front, back], where the files have more than two
reflections: true # keeps those that the files have
conjugate: true # simulators and analysers have the other sign of phase
allow_gain: false
