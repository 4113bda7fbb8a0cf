_target_: simtorch.nn.TableLayer
file: ??? # phases in degrees and amplitudes in dB
