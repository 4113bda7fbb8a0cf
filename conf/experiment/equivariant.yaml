# @package _global_
# For simtorch learn: the graph network on the links, whose weights suit any number of users.
learn.model._target_: simtorch.learning.EquivariantNetwork
