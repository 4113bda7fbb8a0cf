"""Two timescales: the phases from the channels' statistics, and a digital precoder for each draw.

The precoder needs only the K x N channel through the stack, which ordinary pilots measure.

    python train.py --config-dir examples/recipes experiment=two_timescales
"""

import torch

from simtorch.metrics import digital_rate


def precoded(problem, samples=200, effort=1.0):
    """The phases for the mean rate of zero-forcing, scored with the optimal max-min precoder."""
    training = problem.training[:samples]  # [S, K, M]. Zero-mean fading has no samples here.

    def loss(V, rows):
        Y = (training.flatten(0, 1) @ V.to(training)).unflatten(1, training.shape[:2])
        needs = torch.linalg.inv(Y @ Y.mH).diagonal(dim1=-2, dim2=-1).real
        return -(1 + 1 / needs.sum(-1)).log2().mean(-1)

    best = problem.optimize(loss, effort=effort)
    # Other draws than those of the design, and the ones that the fixed policy is scored on.
    through = problem.held_out @ problem.exact_stack.beamformer(best.phases).detach()
    rates = digital_rate(through, 1.0, 1.0)[:, None].expand(-1, problem.users)
    return problem.solution(best, rates=rates)


def bare_precoded(problem):
    """A reference: the bare antennas, also with a precoder for each draw."""
    bare = problem.held_out[..., problem.stack.geometry.atoms_facing_antennas()]
    return problem.solution(rates=digital_rate(bare, 1.0, 1.0)[:, None].expand(-1, problem.users))
