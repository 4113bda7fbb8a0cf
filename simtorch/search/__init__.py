"""The search for phases: several starts under falling noise, then rounding to the grid.

``minimize`` takes an ``Objective`` through a ``Plan``. A loss of what a few receivers get takes
Gauss-Newton steps, in ``newton_search``. Any other takes L-BFGS steps, in ``lbfgs_search``. The
search needs no rates or channel models, which ``solvers`` adds.
"""
