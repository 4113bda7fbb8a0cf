"""Starts, falling noise, L-BFGS, freezing and annealing, for any loss. It knows nothing of users.

An ``Objective`` is a loss on a ``View`` of some stacks. ``minimize`` takes it through a ``Plan``.
"""
