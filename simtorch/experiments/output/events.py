"""One of TensorBoard's runs, written so that a TensorBoard that is already watching follows."""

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
SETTLING_POINTS = 10  # which its default smoothing needs to arrive at a value
BINS = 30


class Events:
    """Replaces what ``path`` held from ``first_step`` on, for a watching TensorBoard too.

    Not a ``SummaryWriter``: Ctrl-C inside its queue can leave it waiting for its thread for ever.
    """

    def __init__(self, path: Path, first_step: int = 0) -> None:
        path.mkdir(parents=True, exist_ok=True)
        for earlier in [] if first_step else list(path.glob("events.out.tfevents.*")):
            # Emptied, since TensorBoard's Python reader never gets past a file that is gone.
            earlier.unlink()
            earlier.touch()
        seconds, rest = divmod(time.time_ns(), 10**9)  # files are read in the order of their names
        self._records = RecordWriter((path / f"events.out.tfevents.{seconds}.{rest:09}").open("xb"))
        self.steps: dict[str, int] = {}  # the last of each curve
        self._write(first_step, file_version="brain.Event:2")
        self._write(first_step, session_log=SessionLog(status=SessionLog.START))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Flushes too."""
        self._records.close()

    def flush(self) -> None:
        """Lets TensorBoard see all that was written."""
        self._records.flush()

    def scalar(self, tag: str, value: float, step: int) -> None:
        """Extends a curve, however close that step is to its last."""
        self._write(step, summary=summary.scalar(tag, value))
        self.steps[tag] = step

    def image(self, tag: str, pixels: np.ndarray) -> None:
        """From RGB ``[height, width, 3]``."""
        self._write(0, summary=summary.image(tag, pixels, dataformats="HWC"))

    def histogram(self, tag: str, values: np.ndarray) -> None:
        """Also of values that differ only by rounding, as rates that all meet a target do."""
        margin = 1e-6 * abs(values).max() + 1e-12
        edges = np.linspace(values.min() - margin, values.max() + margin, BINS + 1)
        self._write(0, summary=summary.histogram(tag, values, edges))

    def is_due(self, tag: str, step: int) -> bool:
        """Whether that step is far enough beyond the curve's last."""
        return step >= self._next(tag)

    def point(self, tag: str, value: float, step: int, needed: bool = False) -> None:
        """Extends a curve, if that step is due, or is ``needed`` and beyond its last."""
        if self.is_due(tag, step) or (needed and step > self.steps[tag]):
            self.scalar(tag, value, step)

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
        experiment, *session = summary.hparams(dict(row), dict.fromkeys(tags, 0))
        stored = experiment.value[0].metadata.plugin_data
        content = HParamsPluginData.FromString(stored.content)
        for column in content.experiment.hparam_infos:
            column.differs = column.name in first  # the others follow by the alphabet
        stored.content = content.SerializeToString()
        for each in (experiment, *session):
            self._write(0, summary=each)

    def _write(self, step: int, **content: Any) -> None:
        self._records.write(Event(wall_time=time.time(), step=step, **content).SerializeToString())

    def _next(self, tag: str) -> int:
        return int(self.steps[tag] * (1 + SPACING)) + 1 if tag in self.steps else 0
