"""Writing TensorBoard's event files, so that a TensorBoard that is already open follows."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

# A curve's points are at least this share of their step apart. That keeps the files small, and a
# long curve from outnumbering the others, which TensorBoard would then cut off as outliers.
SPACING = 1 / 24
SETTLING_POINTS = 10  # that TensorBoard's default smoothing needs to arrive at a value
BINS = 30


class Events(RecordWriter):
    """One TensorBoard run in the folder ``path``. It replaces earlier data from ``first_step`` on.

    Not a ``SummaryWriter``: Ctrl-C inside its queue can leave it waiting for its thread for ever.
    """

    def __init__(self, path: Path, first_step: int = 0) -> None:
        path.mkdir(parents=True, exist_ok=True)
        for earlier in [] if first_step else list(path.glob("events.out.tfevents.*")):
            # Emptied, since TensorBoard's Python reader never gets past a file that is gone.
            earlier.unlink()
            earlier.touch()
        seconds, rest = divmod(time.time_ns(), 10**9)  # files are read in the order of their names
        super().__init__((path / f"events.out.tfevents.{seconds}.{rest:09}").open("xb"))
        self.steps: dict[str, int] = {}  # each curve's last step
        self._write(first_step, file_version="brain.Event:2")
        self._write(first_step, session_log=SessionLog(status=SessionLog.START))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def scalar(self, tag: str, value: float, step: int) -> None:
        """Add a point to a curve, however close it is to the previous point."""
        self._write(step, summary=summary.scalar(tag, value))
        self.steps[tag] = step

    def image(self, tag: str, pixels: np.ndarray) -> None:
        """Add an image, from RGB ``[height, width, 3]``."""
        self._write(0, summary=summary.image(tag, pixels, dataformats="HWC"))

    def histogram(self, tag: str, values: np.ndarray) -> None:
        """Add a histogram, even of values that differ only by rounding, like rates at a target."""
        margin = 1e-6 * abs(values).max() + 1e-12
        edges = np.linspace(values.min() - margin, values.max() + margin, BINS + 1)
        self._write(0, summary=summary.histogram(tag, values, edges))

    def is_due(self, tag: str, step: int) -> bool:
        """True if the step is far enough beyond the curve's last point to be drawn."""
        return step >= self._next_due(tag)

    def point(self, tag: str, value: float, step: int, force: bool = False) -> None:
        """Add a point to a curve if the step is due. With ``force``, any later step will do."""
        if self.is_due(tag, step) or (force and step > self.steps[tag]):
            self.scalar(tag, value, step)

    def curve(self, tag: str, values: Sequence[float], steps: Sequence[int]) -> None:
        """Add points to a curve, thinned out but always with the last one."""
        for value, step in zip(values, steps, strict=True):
            self.point(tag, value, step, force=step == steps[-1])

    def settle(self, tag: str, value: float) -> int:
        """Repeat a value until the smoothed curve arrives there. Return the last step."""
        for _ in range(SETTLING_POINTS):
            self.point(tag, value, self.steps.get(tag, -1) + 1, force=True)
        return self.steps[tag]

    def hold(self, tag: str, value: float, end: int, force: bool) -> None:
        """Continue a curve at a constant value up to the step ``end``."""
        while self.is_due(tag, end):
            self.point(tag, value, self._next_due(tag))
        self.point(tag, value, end, force)

    def hparams(self, row: Mapping[str, Any], first: Sequence[str], tags: Sequence[str]) -> None:
        """Add the run's row to the HParams tab, with the ``first`` keys and the tags' results."""
        # Not add_hparams, which would give each tag a card with one dot.
        experiment, *session = summary.hparams(dict(row), dict.fromkeys(tags, 0))
        stored = experiment.value[0].metadata.plugin_data
        content = HParamsPluginData.FromString(stored.content)
        for column in content.experiment.hparam_infos:
            column.differs = column.name in first  # the others follow by the alphabet
        stored.content = content.SerializeToString()
        for each in (experiment, *session):
            self._write(0, summary=each)

    def _write(self, step: int, **content: Any) -> None:
        self.write(Event(wall_time=time.time(), step=step, **content).SerializeToString())

    def _next_due(self, tag: str) -> int:
        return int(self.steps[tag] * (1 + SPACING)) + 1 if tag in self.steps else 0
