"""Plots, each in one call. All take ``ax=``, return the axes, and leave your style alone."""

from simtorch.plot.layouts import layout
from simtorch.plot.rates import cdf, convergence
from simtorch.plot.stacks import beams, field, phases

__all__ = ["beams", "cdf", "convergence", "field", "layout", "phases"]
