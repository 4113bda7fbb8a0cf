"""The hot loops, compiled by Numba: arrays in, arrays out.

Several realisations, or starts, run side by side in the lanes of one vector. Every operation is
element-wise, so no lane ever reads another, and a result cannot depend on its neighbours.

``calls`` has the entry points. Importing it loads Numba, so ask ``availability`` first.
"""
