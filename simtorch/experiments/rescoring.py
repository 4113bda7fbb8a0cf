"""Scoring a run folder's stored solutions again: to find damage, and under random errors.

The .npz files have checksums. Scoring also catches what has none: channels.npy and the JSON files.
"""

import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from simtorch.channels.draws import Draws
from simtorch.errors import InputError, warn
from simtorch.experiments.config.schema import Config
from simtorch.metrics.instantaneous import Design
from simtorch.metrics.under_errors import TRIALS, score, true_beams
from simtorch.nn.imperfections import Errors
from simtorch.nn.topology import Channels, Topology
from simtorch.physics.units import watts
from simtorch.power.subcarriers import one_user_each
from simtorch.runs.folder import RunFolder
from simtorch.runs.opened import as_solution
from simtorch.search.chunks import default_chunk_size, in_chunks
from simtorch.solvers.baselines import snrs_without_stack
from simtorch.solvers.fields import metric_key, metric_names
from simtorch.solvers.solution import STATISTICAL, Solution, Status
from simtorch.solvers.statistical.problem import StatisticalProblem, statistical_problem

LEAST_DRAWS = 200  # of the errors, over all realisations
POLICY_DRAWS_AT_ONCE = 20

is_same_rate = partial(np.isclose, rtol=1e-4, atol=1e-8)


@dataclass(frozen=True)
class Rescoring:
    """A folder, or a chunk of one, with the config, the stacks and the channels that it claims."""

    folder: RunFolder
    config: Config
    topology: Topology
    channels: Any  # ``Channels``, or the model that a fixed policy is for

    def check(self, schemes: Iterable[str], refuse: bool) -> None:
        """Check the solutions, and warn if a band's stored no_stack baseline is too low."""
        self.check_solutions(schemes, refuse)
        if not (self.topology.frequencies_hz and self.folder.finished):
            return
        snrs = snrs_without_stack(self.topology, self.channels.behind, self.config.link.snr)
        simple = float(one_user_each(snrs)[0].nan_to_num(0).mean())
        if (stored := self.folder.results()["references"].get("no_stack", simple)) < 0.99 * simple:
            warn(
                f"{self.folder.path} has a no_stack baseline of {stored:.3g}, and sharing out the "
                f"subcarriers reaches {simple:.3g}. evaluate.py run=DIR computes it anew."
            )

    def check_solutions(self, schemes: Iterable[str], refuse: bool) -> None:
        """Warn if those schemes' solutions do not give their rates, or else ``refuse`` them.

        Rates by a scheme's own formula are taken as they are. A user's code may be random, so its
        rates are never refused. A file that cannot be read always is.
        """
        stored = {scheme: self._solution(scheme) for scheme in schemes}
        ours = {name: each for name, each in stored.items() if not each.own_rates}
        pairs = {name: (each.rates.numpy(), self._rates(each)) for name, each in ours.items()}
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
        warn(message)

    def _involves_users_code(self, scheme: str) -> bool:
        sections = [self.config.atom, self.config.solver(scheme)]
        sections += [] if isinstance(self.channels, Channels) else [self.config.channel]
        return any(each.is_users_code for each in sections)

    def _check_summary(self, stored: dict[str, Solution]) -> None:
        summary = self.folder.results()["schemes"] if self.folder.finished else {}
        for name in stored.keys() & summary.keys():
            if not is_same_rate(summary[name]["min_rate"], float(stored[name].min_rate.mean())):
                warn(
                    f"In {self.folder.path}, the minimum rate of {name} in results.json is not "
                    f"that of its stored solution. One of them was changed. {self.folder.remedy}."
                )

    @torch.no_grad()
    def under_errors(self) -> dict[str, dict[str, float]]:
        """Return each scheme's mean minimum rate under each kind of error, and under all.

        All schemes get the same draws, and keep their phases, powers and precoder. A fixed policy
        uses no channel estimate, so it is spared that error. Own rates cannot be scored.
        """
        errors = self.config.applied_errors
        cases = {
            "phase_errors": Errors(phase_std_deg=errors.phase_std_deg),
            "dead_atoms": Errors(dead_fraction=errors.dead_fraction),
            "estimation_error": Errors(estimation_nmse_db=errors.estimation_nmse_db),
            "all": errors,
        }
        if self._is_policy or errors.estimation_nmse_db is None:
            del cases["estimation_error"]
        rate = self._policy_under if self._is_policy else self._realizations_under
        stored = ((name, self._solution(name)) for name in self.config.schemes)
        designs = ((name, self._design(each)) for name, each in stored if not each.own_rates)
        return {name: {case: rate(e, own) for case, e in cases.items()} for name, own in designs}

    def _realizations_under(self, errors: Errors, design: Design) -> float:
        trials = max(TRIALS, math.ceil(LEAST_DRAWS / (self.config.realizations or 1)))
        exact = self.topology.exact
        scores = (score(errors, exact, *part, trials) for part in self._in_chunks(design))
        return sum(float(each.min_rate.sum()) for each in scores) / len(self.channels)

    def _policy_under(self, errors: Errors, design: Design) -> float:
        problem, total = self._statistical_problem, 0.0
        for draws in Draws(self.config.seed, range(LEAST_DRAWS)).split(POLICY_DRAWS_AT_ONCE):
            phases = design.phases.expand(len(draws), -1, -1)
            beams = true_beams(errors, self.topology.exact, phases, problem.users, draws)
            total += float(problem.held_out_min_rate(beams[:, 0], design.shares[0], 1e-4).sum())
        return total / LEAST_DRAWS

    def _solution(self, scheme: str) -> Solution:
        """Return the scheme's solution, if its arrays have the shapes that the config asks for."""
        topology, count = self.topology, 1 if self._is_policy else len(self.channels)
        band, users = topology.channel_shape[:-2], topology.users
        zeros = topology.zero_phases(0)
        ends = [topology.public_phases(zeros), *topology.split(zeros)[len(topology.senders) :]]
        phases = (own.shape[1:] for own in ends)
        shapes: dict[str, tuple[int, ...]] = {"min_rate": (), "status": (), "rates": (users,)}
        shapes |= zip(("phases", "receive_phases"), phases, strict=False)
        shapes["power_w"] = (*band, users)
        self.folder.history(scheme)
        with self.folder.reading(f"solutions/{scheme}.npz"):
            arrays = self.folder.solution(scheme)
            if "precoder" in arrays:
                shapes["precoder"] = (*band, topology.streams(True), users)
            if "own_rates" in arrays:  # it may have other users and streams, and no phases
                shapes = {"min_rate": (), "status": ()}
                shapes |= {key: arrays[key].shape[1:] for key in ("rates", "power_w", "phases")}
            metrics = dict.fromkeys(map(metric_key, metric_names(arrays)), ())
            shapes |= metrics
            fits = all(arrays[key].shape == (count, *shape) for key, shape in shapes.items())
            finite = all(np.isfinite(arrays[k]).all() for k in arrays.keys() - {"goal", *metrics})
            if not (fits and finite and np.isin(arrays["status"], list(Status)).all()):
                raise ValueError
            return as_solution(arrays, self.config.mode)

    @torch.no_grad()
    def _rates(self, solution: Solution) -> np.ndarray:
        """Return the users' rates ``[B, K]`` for a solution's phases, powers and precoder."""
        design, exact = self._design(solution), self.topology.exact
        if self._is_policy:
            problem = self._statistical_problem
            rates = problem.mean_rates(problem.beams(design.phases), design.shares[0])
            return rates.numpy(force=True)
        streams = exact.streams(design.precoder is not None)
        parts = [
            own.rates(exact.received(own.phases, channels, streams))
            for channels, own, _ in self._in_chunks(design)
        ]
        return torch.cat(parts).nan_to_num(0).numpy(force=True)

    def _design(self, solution: Solution) -> Design:
        return solution.design(self.topology, 1 / watts(self.config.power_dbm))

    def _in_chunks(self, design: Design) -> Iterator[tuple[Channels, Design, Draws]]:
        """Yield the channels, scaled as in a ``Problem``, with their designs and draws."""
        config, topology = self.config, self.topology
        first = config.indices.start
        indices, size = range(first, first + len(self.channels)), default_chunk_size(topology)
        for draws, rows, _ in in_chunks(indices, config.chunk_size or size, config.seed):
            channels = config.link.all_scaled(self.channels[rows], topology)
            yield channels.map(topology.with_band_axis), design.rows(rows), draws

    @property
    def _is_policy(self) -> bool:
        return self.config.mode == STATISTICAL

    @cached_property
    def _statistical_problem(self) -> StatisticalProblem:
        config, stack = self.config, self.topology.stack
        with warnings.catch_warnings(action="ignore"):  # they were given when it was solved
            arguments = config.K, config.link, None, config.seed, config.statistical
            source = self.channels.behind if isinstance(self.channels, Channels) else self.channels
            return statistical_problem(stack, source, *arguments)
