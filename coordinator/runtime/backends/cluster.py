"""Joining a Ray cluster, or starting a private one that talks to loopback alone.

Left to its defaults, Ray asks cloud metadata addresses where it runs, posts a usage report, and
finds its own address by routing to a public one. The settings here turn each of those off.
"""

import contextlib
import json
import logging
import os
import secrets
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from agents.runtime.process import WORKER_ENVIRONMENT
from common.arrays import Table
from common.errors import SetupError
from common.optional import importing
from coordinator.runtime.backends.address import already_joined, is_loopback, joined_as_client

_ROOT = Path(__file__).resolve().parents[3]
_PACKAGES = ("common", "agents", "coordinator")
_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_SCHEDULER_EVENTS": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


@contextlib.contextmanager
def _environment(settings: dict[str, str]) -> Iterator[None]:
    before = {key: os.environ.get(key) for key in [*settings, "RAY_AUTH_MODE"]}
    os.environ.update(settings)
    try:
        yield
    finally:
        for key, value in before.items():
            if value is None:
                os.environ.pop(key, None)
            else:
                os.environ[key] = value


def _init(**arguments: Any) -> None:
    import ray

    handler = signal.getsignal(signal.SIGTERM)
    try:
        ray.init(logging_level=logging.ERROR, log_to_driver=False, **arguments)
    except Exception as error:  # noqa: BLE001 - Ray raises many kinds
        ray.shutdown()
        raise _explained(error, arguments["address"]) from None
    finally:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)  # Ray installs one of its own


def _explained(error: BaseException, address: str) -> SetupError:
    text = str(error).strip()
    if "token" in text.lower() or "authenticat" in text.lower():
        return SetupError(
            f"the Ray cluster at {address} needs an authentication token, and the one here is "
            "missing or wrong. Set RAY_AUTH_TOKEN to the head's token, which "
            "`ray get-auth-token` prints there"
        )
    action = "start a private Ray" if address == "local" else f"join the Ray cluster at {address}"
    return SetupError(f"cannot {action}: {text.splitlines()[0] if text else type(error).__name__}")


def _greet(address: str) -> None:
    from coordinator.runtime.backends.internals import greet

    try:
        greet(address)
    except TimeoutError:
        raise SetupError(
            f"{address} accepts connections but does not answer as a Ray head. Give the address "
            "that `ray start --head` printed, and set RAY_AUTH_TOKEN to its token"
        ) from None
    except Exception as error:  # noqa: BLE001 - Ray raises many kinds
        raise _explained(error, address) from None


@contextlib.contextmanager
def connected(address: str | None, cpus: int) -> Iterator[None]:
    """Be part of the cluster at an address; or, with none, of a private one with this many CPUs."""
    if already_joined():
        if joined_as_client():
            raise SetupError(
                "this program has joined Ray through a ray:// address, and Ray Client is not "
                "supported; run it on a node of the cluster, or with `ray job submit`"
            )
        yield
        return
    loopback = address is None or is_loopback(address)
    late = "ray" in sys.modules and not _LOOPBACK.items() <= os.environ.items()
    with contextlib.ExitStack() as stack:
        stack.enter_context(_environment(_QUIET | (_LOOPBACK if loopback else {})))
        with importing("ray", "the Ray back end"):
            import ray

        from coordinator.runtime.backends import internals

        if loopback:
            stack.enter_context(internals.address_lookup_off(needed=late))
        if address is None:
            short = "/tmp" if os.access("/tmp", os.W_OK) else None  # a socket's path must be short
            home = stack.enter_context(
                tempfile.TemporaryDirectory("", "tp", short, ignore_cleanup_errors=True)
            )
            stack.enter_context(_environment({"RAY_AUTH_TOKEN": secrets.token_hex(32)}))
            stack.callback(internals.forget_token)
            internals.forget_token()
            _start(home, cpus)
        else:
            _greet(address)
            with _environment({"RAY_OVERRIDE_JOB_RUNTIME_ENV": "1"}):
                _init(address=address, runtime_env=_runtime_environment())
        stack.callback(ray.shutdown)
        yield


def _start(home: str, cpus: int) -> None:
    """A private Ray. Its home is HOME on Linux and macOS, and USERPROFILE on Windows."""
    Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")
    settings = {"HOME": home, "USERPROFILE": home, "PYTHONPATH": _python_path()}
    with _environment(settings | WORKER_ENVIRONMENT):
        _init(
            address="local",
            num_cpus=cpus,
            num_gpus=0,
            resources={"TPU": 0},  # where Ray finds one, it asks a metadata address about it
            include_dashboard=False,
            object_store_memory=2**29,
            _temp_dir=home,
        )


def _runtime_environment() -> Table:
    """Our code and settings, joined to those of the job, under `ray job submit`.

    Ray refuses a key that both sides set, unless it is told to take ours. The job's `excludes`
    have done their work by now, and must not thin out our packages.
    """
    job = json.loads(os.environ.get("RAY_JOB_CONFIG_JSON_ENV_VAR") or "{}").get("runtime_env") or {}
    return {
        "py_modules": [*(str(_ROOT / name) for name in _PACKAGES), *job.get("py_modules", ())],
        "excludes": ["__pycache__"],
        "env_vars": WORKER_ENVIRONMENT | job.get("env_vars", {}),
    }


def _python_path() -> str:
    """This process's own path, since a changed HOME would hide the user's site packages."""
    return os.pathsep.join(dict.fromkeys([*filter(None, sys.path), str(_ROOT)]))
