_target_: simtorch.channels.Gaussian
covariance: ??? # a file with [K, M, M] or [M, M]
