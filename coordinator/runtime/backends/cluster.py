"""Joining a Ray cluster, or starting a private one that talks to loopback alone.

Left to its defaults, Ray asks cloud metadata addresses where it runs, posts a usage report, and
finds its own address by routing to a public one. The settings here turn each of those off.
"""

import contextlib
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
from common.errors import SetupError
from coordinator.runtime.backends.address import already_joined, is_loopback
from coordinator.runtime.backends.base import in_background

_ROOT = Path(__file__).resolve().parents[3]
_PACKAGES = ("common", "agents", "coordinator")
_QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}
_LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
_GREETING_SECONDS = 8.0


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


def _init(*, loopback: bool, **arguments: Any) -> None:
    import ray
    from ray._private import ray_constants

    handler = signal.getsignal(signal.SIGTERM)
    lookup = ray_constants.ENABLE_RAY_CLUSTER
    ray_constants.ENABLE_RAY_CLUSTER = lookup and not loopback  # Ray may have been imported before
    try:
        ray.init(logging_level=logging.ERROR, log_to_driver=False, **arguments)
    except Exception as error:  # noqa: BLE001 - Ray raises many kinds
        ray.shutdown()
        raise _explained(error, arguments["address"]) from None
    finally:
        ray_constants.ENABLE_RAY_CLUSTER = lookup
        if (
            threading.current_thread() is threading.main_thread()
        ):  # Ray installs a handler of its own
            signal.signal(signal.SIGTERM, handler)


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
    """Make one call to the head under a deadline, since `ray.init` has none."""
    from ray._private.authentication.authentication_token_setup import ensure_token_if_auth_enabled
    from ray._raylet import GcsClient  # type: ignore[attr-defined]

    try:
        # A call that is made without a token aborts the whole process.
        ensure_token_if_auth_enabled(create_token_if_missing=False)
        greeting = in_background(lambda: GcsClient(address=address).get_all_node_info(timeout=5))
        greeting.result(_GREETING_SECONDS)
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
        yield
        return
    loopback = address is None or is_loopback(address)
    with contextlib.ExitStack() as stack:
        stack.enter_context(_environment(_QUIET | (_LOOPBACK if loopback else {})))
        import ray

        if address is None:
            short = "/tmp" if os.access("/tmp", os.W_OK) else None  # a socket's path must be short
            home = stack.enter_context(
                tempfile.TemporaryDirectory("", "tp", short, ignore_cleanup_errors=True)
            )
            Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")
            stack.enter_context(_environment({"RAY_AUTH_TOKEN": secrets.token_hex(32)}))
            stack.callback(_forget_token)
            _forget_token()
            with _environment({"HOME": home, "PYTHONPATH": _python_path()} | WORKER_ENVIRONMENT):
                _init(
                    loopback=True,
                    address="local",
                    num_cpus=cpus,
                    num_gpus=0,
                    include_dashboard=False,
                    object_store_memory=2**29,
                    _temp_dir=home,
                )
        else:
            _greet(address)
            shipped = {
                "py_modules": [str(_ROOT / name) for name in _PACKAGES],
                "excludes": ["__pycache__"],
            }
            _init(
                loopback=loopback,
                address=address,
                runtime_env=shipped | {"env_vars": WORKER_ENVIRONMENT},
            )
        stack.callback(ray.shutdown)
        yield


def _python_path() -> str:
    """This process's own path, since a changed HOME would hide the user's site packages."""
    return os.pathsep.join(dict.fromkeys([*filter(None, sys.path), str(_ROOT)]))


def _forget_token() -> None:
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    AuthenticationTokenLoader.instance().reset_cache()
