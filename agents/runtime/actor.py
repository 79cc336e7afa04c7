"""A host as a Ray actor. It imports its dependencies late, so that a missing one can be named."""

import importlib.util
import os
from collections.abc import Callable

from agents.runtime.process import WORKER_ENVIRONMENT, open_host


class HostActor:
    """Calls are never retried by Ray: the pool resends them, with the models, to a new actor."""

    def __init__(self, modules: tuple[str, ...]) -> None:
        self._modules = modules
        self._handle: Callable[[bytes], bytes] | None = None

    def handle(self, message: bytes) -> bytes:
        """Answer one batch."""
        if self._handle is None:
            os.environ.update(WORKER_ENVIRONMENT)
            for module in self._modules:  # fail now, and not an hour into a run
                if importlib.util.find_spec(module) is None:
                    raise ModuleNotFoundError(f"No module named '{module}'", name=module)
            self._handle = open_host()
        return self._handle(message)
