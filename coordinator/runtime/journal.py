"""What a run tells the outside: progress, statistics and checkpoints. Stages only write here."""

import contextlib
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from common.arrays import Table
from common.problem.model import Network
from common.protocol.messages import Subgradient
from common.results.record import format_of
from coordinator.network.certificate import Certificate
from coordinator.network.instance import Instance
from coordinator.network.iterate import Iterate
from coordinator.runtime import checkpoint
from coordinator.runtime.checkpoint import Snapshot
from coordinator.runtime.display import Display, Progress


class Watcher(Display, Protocol):
    """A display that can also keep checkpoints."""

    saving: bool

    def save(self, checkpoint: bytes) -> None:
        """Keep what `checkpoint.Writer` gave."""


class Unsaved:
    """A watcher that keeps no checkpoints: its work is on another problem than the user's."""

    saving = False

    def __init__(self, watcher: Watcher) -> None:
        self.progress = watcher.progress
        self.note = watcher.note
        self.interrupted = watcher.interrupted

    def save(self, checkpoint: bytes) -> None:
        raise AssertionError("nothing is saved")


@dataclass(eq=False)
class Page:
    """What is known of one uncoupled part of the network."""

    snapshot: Snapshot
    instance: Instance | None = None
    """The one that the snapshot's iterate is for, once there is one."""
    stats: Table = field(default_factory=dict)
    has_plan_failed: bool = False
    """Whether the plan's solver gave up on it. It mostly does so again, and takes long to."""


class Journal:
    """From this an answer can be made at any moment, however the run ends."""

    def __init__(
        self, watcher: Watcher | None, starts: Sequence[Snapshot], network: Network
    ) -> None:
        self._watcher, self._next_save, self._saving = watcher, 0.0, threading.Lock()
        self.writer: checkpoint.Writer | None = None
        """With one, checkpoints are handed out."""
        if watcher and watcher.saving:
            self.writer = checkpoint.Writer(checkpoint.fingerprint(network), format_of(network))
        self.pages = [Page(start) for start in starts]
        self.page = self.pages[0]
        """That of the part which is being solved."""
        self.potentials = list(starts[0].potentials)
        self.is_resumed = any(start.stage != "logic" for start in starts)
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.route: list[str] = []
        """The steps and moves that ran, each where it first did."""
        self.first_certificate: float | None = None
        """When it was kept, on the monotonic clock."""
        self.activity = "setting up"
        self.short: Mapping[int, Subgradient] = {}
        """Those that the present activity has found short."""

    @property
    def stats(self) -> Table:
        return self.page.stats

    @stats.setter
    def stats(self, stats: Table) -> None:
        self.page.stats = stats

    def begin(self, step: str, purpose: str = "") -> None:
        """Record that a step of the method starts."""
        self.activity, self.short = f"{step} for the {purpose}" if purpose else step, {}
        if step not in self.route:
            self.route.append(step)

    def note(self, text: str) -> None:
        if watcher := self._watcher:
            watcher.note(text)

    def report(self, stage: str, potential: float | None = None, short: int | None = None) -> None:
        """Show progress. A potential counts as a round."""
        if potential is not None:
            self.potentials.append(float(potential))
        if watcher := self._watcher:
            watcher.progress(Progress(stage, len(self.potentials), potential, short))

    @contextlib.contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Charge the time spent to a stage, and not to the stage around it."""
        start, before = time.perf_counter(), sum(self.seconds.values())
        try:
            yield
        finally:
            inner = sum(self.seconds.values()) - before
            self.seconds[stage] += time.perf_counter() - start - inner

    def reach(self, instance: Instance, iterate: Iterate, stage: str | None = None) -> None:
        """Record an iterate to carry on from, and the stage that it opens if it opens one."""
        page, known = self.page, self.page.snapshot
        if known.best and instance.plant.timeline != known.network.timeline:
            return  # it would not go with the certificate
        stage_now = stage or known.stage
        page.snapshot = replace(known, network=instance.plant, iterate=iterate, stage=stage_now)
        page.instance = instance
        if stage or time.monotonic() >= self._next_save:
            self._save()

    def keep(self, instance: Instance, iterate: Iterate, certificate: Certificate) -> None:
        """Record the best certificate so far."""
        page = self.page
        page.snapshot = replace(
            page.snapshot, network=instance.plant, iterate=iterate, best=certificate
        )
        page.instance = instance
        if all(own.snapshot.best for own in self.pages):
            self.first_certificate = self.first_certificate or time.monotonic()
        self._save()

    def close(self) -> None:
        """Save once more. Work that was left behind is heard no longer."""
        self._save()
        with self._saving:
            self._watcher = None

    def _save(self) -> None:
        """Hand out a checkpoint. The next is due when saving has taken a tenth of the time."""
        with self._saving:  # work that was left behind may be saving too, and lines form a chain
            if (watcher := self._watcher) and self.writer:
                start = time.monotonic()
                first, *others = (page.snapshot for page in self.pages)
                first = replace(first, potentials=(*self.potentials,))
                watcher.save(self.writer.record([first, *others]))
                self._next_save = start + max(1.0, 10 * (time.monotonic() - start))
