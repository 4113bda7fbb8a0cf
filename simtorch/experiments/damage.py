"""Checking a run folder by scoring its stored solutions again, on its stack and its channels.

The .npz files have checksums. This also catches what has none: channels.npy and the JSON files.
"""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from simtorch.channels.model import ChannelModel
from simtorch.errors import InputError
from simtorch.experiments.config.schema import Config
from simtorch.metrics import mean_rates, power_gains
from simtorch.metrics.instantaneous import users_rates
from simtorch.nn.band_optics import optics_for
from simtorch.nn.optics import Optics
from simtorch.nn.setting import copied
from simtorch.physics.units import watts
from simtorch.power.band import shared_out
from simtorch.runs.folder import RunFolder
from simtorch.solvers.baselines import snrs_without_stack
from simtorch.solvers.job import Job
from simtorch.solvers.solution import Status
from simtorch.solvers.statistical.prepare import statistical_problem
from simtorch.solvers.statistical.problem import StatisticalProblem, sample_rates

is_same_rate = partial(np.isclose, rtol=1e-4, atol=1e-8)

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Rescoring:
    """A folder, or a chunk of one, with the config, the stacks and the channels that it claims."""

    folder: RunFolder
    config: Config
    job: Job
    channels: Tensor | ChannelModel

    def check(self, schemes: Iterable[str], refuse: bool) -> None:
        """Warn if those schemes' solutions do not give their rates, or else ``refuse`` them.

        A user's own code may be random or report its own rates, so that is never refused. A file
        that cannot be read always is.
        """
        stored = {scheme: self._solution(scheme) for scheme in schemes}
        pairs = {name: (own["rates"], self._rates(own)) for name, own in stored.items()}
        wrong = {name: ~is_same_rate(*pair).all(-1) for name, pair in pairs.items()}
        self._check_summary(stored)
        if not (differing := [name for name in wrong if wrong[name].any()]):
            return
        first = differing[0]
        then, now = (rates.min(-1).mean() for rates in pairs[first])
        is_own = all(map(self._involves_users_code, differing))
        message = (
            f"In {self.folder.path}, the stored solutions of {', '.join(differing)} no longer give "
            f"their stored rates. Of {first}'s, {wrong[first].sum()} of {wrong[first].size} "
            f"differ, and the mean minimum rate is {now:.4g} for a stored {then:.4g}. The "
            "channels are damaged, or the config was edited"
            f"{', or your code gives other rates' * is_own}. {self.folder.remedy}."
        )
        if refuse and not is_own:
            raise InputError(message)
        warnings.warn(message, stacklevel=1)

    def _involves_users_code(self, scheme: str) -> bool:
        sections = [self.config.atom, self.config.solver(scheme)]
        sections += [] if isinstance(self.channels, Tensor) else [self.config.channel]
        return any(each.is_users_code for each in sections)

    def _check_summary(self, stored: dict[str, Arrays]) -> None:
        summary = self.folder.results()["schemes"] if self.folder.finished else {}
        for name in stored.keys() & summary.keys():
            if not is_same_rate(summary[name]["min_rate"], stored[name]["min_rate"].mean()):
                warnings.warn(
                    f"In {self.folder.path}, the minimum rate of {name} in results.json is not "
                    f"that of its stored solution. One of them was changed. {self.folder.remedy}.",
                    stacklevel=1,
                )

    def remark_on_baseline(self) -> None:
        """Warn of a band's baseline from a release that could miss sharing out the subcarriers."""
        if not (self.job.frequencies_hz and self.folder.finished):
            return
        snrs = snrs_without_stack(self.job, self._known, self.config.link.snr)
        simple = float(shared_out(snrs)[0].nan_to_num(0).mean())
        if (stored := self.folder.results()["references"].get("no_stack", simple)) < 0.99 * simple:
            warnings.warn(
                f"{self.folder.path} has a no_stack baseline of {stored:.3g}, and sharing out the "
                f"subcarriers reaches {simple:.3g}. evaluate.py run=DIR computes it anew.",
                stacklevel=1,
            )

    def _solution(self, scheme: str) -> Arrays:
        """Return the scheme's arrays, if they have the shapes that the config asks for."""
        job = self.job
        count = 1 if self.config.mode == "statistical" else len(self._known)
        band, sizes = job.channel_shape[:-2], [stack.geometry.sizes for stack in job.stacks]
        names = zip(("phases", "receive_phases"), sizes, strict=False)
        shapes: dict[str, tuple[int, ...]] = {n: (count, len(own), max(own)) for n, own in names}
        shapes |= {"rates": (count, job.users), "min_rate": (count,), "status": (count,)}
        shapes["power_w"] = (count, *band, job.users)
        self.folder.history(scheme)
        with self.folder.reading(f"solutions/{scheme}.npz"):
            arrays = self.folder.solution(scheme)
            if "precoder" in arrays:
                shapes["precoder"] = (count, *band, job.stack.geometry.antennas, job.users)
            finite = all(np.isfinite(array).all() for array in arrays.values())
            if not finite or any(arrays[key].shape != shape for key, shape in shapes.items()):
                raise ValueError
            if not np.isin(arrays["status"], list(Status)).all():
                raise ValueError
        return arrays

    @torch.no_grad()
    def _rates(self, arrays: Arrays) -> np.ndarray:
        """Return the users' rates ``[B, K]`` for a solution's phases, powers and precoder."""
        device = self._optics[0].device
        own = {name: torch.from_numpy(array).to(device) for name, array in arrays.items()}
        shares = own["power_w"] / watts(self.config.power_dbm)
        if self.config.mode == "statistical":
            problem = self._statistical_problem
            beams = problem.beams(own["phases"])
            if problem.held_out is None:
                return mean_rates(problem.covariances(beams), shares, 1.0).numpy(force=True)
            return sample_rates(problem.held_out, beams, shares).mean(-2).numpy(force=True)
        parts, size, users = [], self.job.default_chunk_size(), self.job.users
        for rows in (slice(at, at + size) for at in range(0, len(shares), size)):
            beams = self._optics[0].beams(own["phases"][rows], None if "precoder" in own else users)
            received = self._known[rows].to(beams) @ beams
            if "precoder" in own:
                received = received @ own["precoder"][rows].to(received)
            for receiver in self._optics[1:]:
                received = receiver.beams(own["receive_phases"][rows], users).mT @ received
            gains = power_gains(received.mT if "uplink" in own else received)
            parts.append(
                users_rates(gains, shares[rows] * self.config.link.snr * self.job.subcarriers)
            )
        return torch.cat(parts).nan_to_num(0).numpy(force=True)

    @property
    def _known(self) -> Tensor:
        assert isinstance(self.channels, Tensor)
        return self.channels

    @cached_property
    def _optics(self) -> list[Optics]:
        exact = (copied(stack).double() for stack in self.job.stacks)
        return [optics_for(stack, self.job.frequencies_hz) for stack in exact]

    @cached_property
    def _statistical_problem(self) -> StatisticalProblem:
        config = self.config
        with warnings.catch_warnings(action="ignore"):  # they were given when it was solved
            return statistical_problem(
                self.job.stack,
                self.channels,
                config.K,
                self.config.link,
                None,
                config.seed,
                config.statistical,
            )
