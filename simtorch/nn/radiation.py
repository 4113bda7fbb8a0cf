"""The field at any point in or behind a stack, from the fields that leave its planes."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from simtorch.errors import InputError
from simtorch.nn.construction import Construction
from simtorch.physics.diffraction import coefficients, feed_matrix, rayleigh_sommerfeld

POINT_PAIRS_AT_ONCE = 2**21


def field_from_planes(construction: Construction, points: Tensor, sources: list[Tensor]) -> Tensor:
    """Return the field ``[..., P]`` at ``points [P, 3]``, each from the plane before it.

    ``sources`` are the antennas' signals, and then the field that leaves each layer.
    """
    with torch.device("cpu"):  # where the geometry is computed, whatever the default
        geometry, (to_first, _) = construction.geometry, construction.offsets_wl()
        planes = [pad(construction.value("antenna_positions_wl"), (0, 1))]
        planes += [construction.atom_points_wl(layer) for layer in range(len(geometry.shapes))]
        # The margin keeps a point that rounding put just behind a layer off its atoms.
        depths = torch.stack([plane[0, 2].detach() for plane in planes[1:]])
        behind = (points[:, 2, None] > depths * (1 + 1e-6)).sum(1)
        if construction.is_multiport and (behind < len(depths)).any():
            raise InputError(
                "Multiport gaps know the waves at their ports, and no field in between. Give "
                f"points behind the last layer, with z above {float(depths[-1]):g}."
            )
        result = sources[-1].new_zeros(*sources[-1].shape[:-1], len(points))
        for index in behind.unique().tolist():
            plane, source = planes[index], sources[index]
            source = source if index else source * feed_matrix(geometry, to_first)[1]
            # Behind the stack there is no grid to limit the band.
            model = coefficients if index < len(depths) else rayleigh_sommerfeld
            for block in (behind == index).nonzero()[:, 0].split(POINT_PAIRS_AT_ONCE // len(plane)):
                matrix = model(points[block] - plane[:, None], geometry)
                result[..., block] = source @ matrix.to(source)
        return result
