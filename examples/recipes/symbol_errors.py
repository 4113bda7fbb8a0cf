"""The symbol error rate of 16-QAM through a stack that joint has designed.

python train.py --config-dir examples/recipes experiment=symbol_errors
"""

import torch

from simtorch.metrics import no_stack_rate


def closed_form(rates):
    """[B], the users' mean error rate if their interference were Gaussian noise."""
    on_one_axis = 0.75 * torch.erfc(((2**rates - 1) / 10).sqrt())
    return (1 - (1 - on_one_axis) ** 2).mean(-1)


def simulated(problem, symbols=10_000, effort=1.0):
    """Sends symbols through the layers, and counts the users' wrong decisions."""
    joint = problem.solve("joint", effort=effort)
    shares, H = joint.power_w / problem.budget_w, problem.channels
    sent = 2.0 * torch.randint(4, (len(H), symbols, problem.users, 2)).double() - 3
    amplitudes = (shares / 10).sqrt()[:, None]  # the mean energy of these symbols is 10
    signals = torch.view_as_complex(sent) * amplitudes
    fields = problem.exact_stack(signals, joint.phases[:, None]).detach()
    heard = fields @ H.mT + torch.randn(sent.shape[:-1], dtype=H.dtype)
    own_gains = problem.received(joint.phases).diagonal(dim1=1, dim2=2)[:, None] * amplitudes
    decided = (2 * (torch.view_as_real(heard / own_gains) / 2).floor() + 1).clamp(-3, 3)
    wrong = (decided != sent).any(-1).double().mean((1, 2))
    return problem.solution(joint.phases, shares, metrics={"ser": wrong}, goal="ser")


def predicted(problem, effort=1.0):
    """The closed form at the same design's SINRs."""
    joint = problem.solve("joint", effort=effort)
    shares = joint.power_w / problem.budget_w
    return problem.solution(joint.phases, shares, metrics={"ser": closed_form(joint.rates)})


def without_stack(problem):
    """The baseline: the bare antennas with the optimal precoder, by the closed form."""
    rates = no_stack_rate(problem.stack, problem.channels, 1.0, 1.0)[:, None]
    rates = rates.expand(-1, problem.users)
    return problem.solution(rates=rates, metrics={"ser": closed_form(rates)})
