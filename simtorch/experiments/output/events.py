"""One of TensorBoard's runs, written so that a TensorBoard that is already watching follows."""

import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from torch.utils.tensorboard import FileWriter, SummaryWriter
from torch.utils.tensorboard.summary import hparams

# A curve's points are at least this share of their step apart. That keeps the files small, and a
# long curve from outnumbering the others, which TensorBoard would then cut off as outliers.
SPACING = 1 / 24
SETTLING_POINTS = 10  # which its default smoothing needs to arrive at a value


class Events:
    """Replaces what ``path`` held. A watching TensorBoard drops that too, so nothing is doubled."""

    def __init__(self, path: Path) -> None:
        shutil.rmtree(path, ignore_errors=True)
        self.writer = SummaryWriter(str(path), purge_step=0, max_queue=10_000)
        self.steps: dict[str, int] = {}  # the last of each curve

    def is_due(self, tag: str, step: int) -> bool:
        """Whether that step is far enough beyond the curve's last."""
        return step >= self._next(tag)

    def point(self, tag: str, value: float, step: int, needed: bool = False) -> None:
        """Extends a curve, if that step is due, or is ``needed`` and beyond its last."""
        if self.is_due(tag, step) or (needed and step > self.steps[tag]):
            self.writer.add_scalar(tag, value, step)
            self.steps[tag] = step

    def curve(self, tag: str, values: Sequence[float], steps: Sequence[int]) -> None:
        """Extends it up to the last of those steps."""
        for value, step in zip(values, steps, strict=True):
            self.point(tag, value, step, needed=step == steps[-1])

    def settle(self, tag: str, value: float) -> int:
        """Takes a curve to that value. Returns the step that it has then reached."""
        for _ in range(SETTLING_POINTS):
            self.point(tag, value, self.steps.get(tag, -1) + 1, needed=True)
        return self.steps[tag]

    def hold(self, tag: str, value: float, end: int, needed: bool) -> None:
        """Keeps a curve at that value up to that step."""
        while self.is_due(tag, end):
            self.point(tag, value, self._next(tag))
        self.point(tag, value, end, needed)

    def describe(self, row: Mapping[str, Any], first: Sequence[str], tags: Sequence[str]) -> None:
        """Its row in the HParams tab, which opens on the ``first`` keys and those curves' ends."""
        # Not add_hparams, which would give each tag a card with one dot.
        experiment, *session = hparams(dict(row), dict.fromkeys(tags, 0))
        stored = experiment.value[0].metadata.plugin_data
        content = HParamsPluginData.FromString(stored.content)
        for column in content.experiment.hparam_infos:
            column.differs = column.name in first  # the others follow by the alphabet
        stored.content = content.SerializeToString()
        for summary in (experiment, *session):
            cast(FileWriter, self.writer.file_writer).add_summary(summary)

    def _next(self, tag: str) -> int:
        return int(self.steps[tag] * (1 + SPACING)) + 1 if tag in self.steps else 0
