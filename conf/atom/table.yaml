_target_: simtorch.nn.TableLayer
file: ??? # a phase and an amplitude for each state
phase_column: null # a name or a number from 1; null finds it by its header
amplitude_column: null
phase_unit: null # deg, rad or pi; null takes it from the header
amplitude_unit: null # db, loss_db, linear or power
conjugate: null # negates the phases; null does so under HFSS's and CST's own headers
allow_gain: false
