"""Every agent in the coordinator's own process."""

from concurrent.futures import Future

from agents.runtime.host import Batch, Host, Reply


class SerialWorker:
    """A host that is called directly."""

    def __init__(self) -> None:
        self._host = Host()

    def submit(self, batch: Batch) -> Future[Reply]:
        future: Future[Reply] = Future()
        future.set_result(self._host.serve(batch)._replace(usage={}))  # this process is metered
        return future

    def kill(self) -> None:
        self._host = Host()


class SerialBackend:
    """One worker, here."""

    name = "serial"
    slots = 1

    def start(self, slot: int) -> SerialWorker:
        return SerialWorker()
