"""Direction finding with a receiving stack that is fitted to the 2-D DFT.

A wave meets the small last layer, and by reciprocity the antennas get h V. If V is the DFT, each
antenna's power is one bin of the angular spectrum. A phase ramp on that layer moves the bins, so
some snapshots make a fine spectrum with no radio chain. The idea is An et al.'s (arXiv:2402.08224).

    python train.py --config-dir examples/recipes experiment=direction_finding
"""

import torch

import simtorch

SIDE, FINE = 4, 16  # the last layer's atoms along x and y, and the shifts of each bin
CELLS = torch.cartesian_prod(torch.arange(SIDE), torch.arange(SIDE)).flip(1).double()
SHIFTS = torch.cartesian_prod(torch.arange(FINE), torch.arange(FINE)).flip(1).double() / FINE
DFT = torch.exp(-2j * torch.pi * (CELLS @ CELLS.T) / SIDE) / SIDE
RAMPS = -2 * torch.pi / SIDE * SHIFTS @ CELLS.T


def measured(problem, phases, beams):
    """The solution for the ``beams [snapshots, M, N]``, with its error in the direction cosines."""
    h = problem.channels[:, 0]
    fields = torch.einsum("bm,smn->bsn", h, beams).flatten(1)
    strongest = (fields + problem.draws.normal("noise", fields.shape[1])).abs().argmax(1)
    found = 2 * (CELLS + SHIFTS[:, None]).flatten(0, 1)[strongest] / SIDE
    # The true ones are the phase steps of the line of sight, along x and y.
    steps = [(h[:, at] * h[:, 0].conj()).angle() / torch.pi for at in (1, SIDE)]
    error = ((found - torch.stack(steps, 1) + 1) % 2 - 1).norm(dim=1)
    rate = (1 + fields.take_along_dim(strongest[:, None], 1).abs() ** 2).log2()  # in the best beam
    return problem.solution(phases, rates=rate, metrics={"error": error}, goal="error")


def fitted(problem, effort=1.0):
    """The stack, whose losses lower the SNR at its antennas."""
    best = simtorch.fit(problem.stack, DFT, bits=problem.bits, effort=effort)
    phases = best.phases.repeat(len(SHIFTS), 1, 1)
    phases[:, -1, : SIDE**2] += RAMPS
    return measured(problem, best.phases, problem.exact_stack.beamformer(problem.on_grid(phases)))


def ideal(problem):
    """The baseline: the same snapshots with a lossless DFT."""
    return measured(problem, None, torch.exp(1j * RAMPS)[..., None] * DFT)
