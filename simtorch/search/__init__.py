"""The search for phases: multi-start L-BFGS under falling noise, then rounding to the grid.

``minimize`` takes an ``Objective`` through a ``Plan``. The objective may be any torch loss. The
search needs no rates or channel models, which ``solvers`` adds.
"""
