# @package _global_
# The paper's schemes and simtorch's, on 1000 realisations.
schemes: [joint, gp_gda, gp_gda_continuous, equal_gda, gp_random, equal_random]
realizations: 1000
chunk_size: 500
