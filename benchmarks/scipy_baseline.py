"""``joint``'s objective for SciPy's L-BFGS-B, one realisation at a time.

It gets the same kind of start and the same schedule of noises, and keeps its own default history.
"""

import numpy as np
import torch
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from simtorch.metrics import power_gains
from simtorch.nn.propagation import Propagation
from simtorch.power.closed_form import inverse_sinr
from simtorch.search.plan import LBFGS
from simtorch.solvers.problem import Link

HEADROOM_DB = 25  # about what joint finds at L=8


class LibraryObjective:
    """the library's objective"""

    def __init__(self, stack, channels):
        self.stack, self.channels = stack, channels * Link().snr ** 0.5
        self.shape = (len(stack.layers), channels.shape[-1])

    def __call__(self, flat, noise):
        phases = torch.tensor(flat, dtype=torch.float32).view(self.shape).requires_grad_()
        loss = inverse_sinr(power_gains(self.channels @ self.stack.beamformer(phases)), noise).log()
        return loss.item(), torch.autograd.grad(loss, phases)[0].double().numpy().ravel()


class NumpyObjective(LibraryObjective):
    """a hand-written NumPy objective and gradient"""

    def __init__(self, stack, channels):
        super().__init__(stack, channels)
        self.rows = self.channels.numpy().astype(complex)
        propagation = Propagation(stack)
        self.feed, self.between = (
            propagation.available_feed(len(self.rows))[0].numpy(),
            propagation.hop(0, propagation.cast(torch.eye(self.shape[1]))[None, None])[0, 0]
            .numpy()
            .astype(complex),
        )
        self.others = 1 - np.eye(len(self.rows))

    def __call__(self, flat, noise):
        shifts = np.exp(1j * flat).reshape(self.shape)
        fields = [self.feed * shifts[0]]
        for shift in shifts[1:]:
            fields.append(fields[-1] @ self.between * shift)
        received = self.rows @ fields[-1].T
        gains = received.real**2 + received.imag**2
        wanted = gains.diagonal()
        values, vectors = np.linalg.eig((gains * self.others + noise) / wanted[:, None])
        top = values.real.argmax()
        radius = values[top].real
        projector = np.outer(np.linalg.inv(vectors)[top], vectors[:, top]).real
        slope = projector * (self.others / radius + self.others - 1) / wanted[:, None]
        adjoints = [(slope * received.conj()).T @ self.rows]
        for shift in shifts[:0:-1]:
            adjoints.append(adjoints[-1] * shift @ self.between)
        return np.log(radius), -2 * (np.array(adjoints[::-1]) * fields).sum(1).imag.ravel()


def solve_one(objective, budget):
    """The minimum rate reached with ``budget`` times the steps of the library's own L-BFGS."""
    flat = np.random.default_rng(0).uniform(-0.5, 0.5, np.prod(objective.shape))
    with threadpool_limits(1):
        for stage in LBFGS.stages:
            noise, options = (
                10 ** (stage.noise * HEADROOM_DB / 10),
                {"maxiter": round(budget * stage.steps)},
            )
            result = minimize(objective, flat, (noise,), "L-BFGS-B", jac=True, options=options)
            flat = result.x
    return np.log2(1 + np.exp(-result.fun))
