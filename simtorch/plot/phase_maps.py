"""The phases of each layer."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import rc_context
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from simtorch.physics.geometry import Shape
from simtorch.plot.style import (
    RC,
)


@rc_context(RC)
def phase_image(phases: np.ndarray, shapes: Sequence[Shape]) -> np.ndarray:
    """``phases [L, M]`` as an RGB picture with a map for each layer."""
    columns = min(len(shapes), max(4, math.isqrt(len(shapes))))
    rows = math.ceil(len(shapes) / columns)
    figure = Figure(figsize=(1.3 * columns + 0.8, 1.4 * rows), dpi=130, layout="constrained")
    for index, (row, shape) in enumerate(zip(phases, shapes, strict=True)):
        axes = figure.add_subplot(
            rows, columns, index + 1, title=f"Layer {index + 1}", xticks=[], yticks=[]
        )
        atoms = row[: math.prod(shape)].reshape(shape)
        image = axes.imshow(atoms, cmap="twilight", vmin=0, vmax=math.tau, origin="lower")
    figure.colorbar(image, ax=figure.axes, label="Phase (rad)")
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
