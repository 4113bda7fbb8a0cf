"""The hot loops, compiled by Numba: arrays in, arrays out.

Several realisations, or starts, run side by side in the lanes of one vector. Every operation is
element-wise, so no lane ever reads another, and a result cannot depend on its neighbours.

A stack, a goal and their parts hold a band: most of their arrays have a first axis F, which is 1
without one. ``storage.part`` gives one subcarrier's, and their docstrings give the shapes of that.

``calls`` has the entry points. Importing it loads Numba, so ask ``availability`` first.
"""
