"""The hot loops, compiled by Numba: arrays in, arrays out.

Several realisations, or starts, run side by side in the lanes of one SIMD vector. Every operation
is element-wise, so no lane ever reads another, and a result cannot depend on its neighbours.

Most arrays of a stack or a loss have a first axis for the F subcarriers, with F = 1 for a
narrowband link. ``storage.part`` selects one subcarrier, and docstrings give the shapes after that.

``search`` has the search's kernels, which are built from ``newton``, ``annealing`` and ``max_min``.
``calls`` has the entry points. Importing it loads Numba, so ask ``availability`` first.
"""
