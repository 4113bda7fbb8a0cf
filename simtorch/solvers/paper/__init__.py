"""The algorithms and benchmarks of Ginige et al., written to read like their pseudocode."""
