"""Finding a running Ray cluster, without importing Ray."""

import ipaddress
import os
import socket
import sys
import tempfile
from pathlib import Path

from common.errors import InputError, SetupError

_CONNECT_SECONDS = 4.0


class TooFewError(SetupError):
    """The cluster has free CPUs, but not as many as were asked for."""


def already_joined() -> bool:
    """Whether the user's own program has called `ray.init`."""
    ray = sys.modules.get("ray")
    return ray is not None and bool(ray.is_initialized())


def joined_as_client() -> bool:
    """Whether that was with a `ray://` address."""
    client = getattr(sys.modules.get("ray.util.client"), "ray", None)
    return client is not None and bool(client.is_connected())


def is_named(given: str | None) -> bool:
    """Whether the user has asked for a cluster."""
    return (given or os.environ.get("RAY_ADDRESS") or "local") != "local"


def split(address: str) -> tuple[str, int]:
    """The host and the port."""
    host, _, port = address.rpartition(":")
    if "://" in address:
        raise InputError(
            f"address: Ray Client addresses like '{address}' are not supported; "
            "run tubepact on a node of the cluster, with the head's HOST:PORT"
        )
    if not host or not port.isdecimal() or len(port) > 5 or not 0 < int(port) < 65536:
        raise InputError(f"address: expected HOST:PORT, found '{address}'")
    return host.strip("[]"), int(port)


def is_loopback(address: str) -> bool:
    """Whether an address is this machine's own, as seen from nowhere else."""
    host = split(address)[0]
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _refusal(address: str) -> str | None:
    try:
        socket.create_connection(split(address), _CONNECT_SECONDS).close()
    except (OSError, UnicodeError) as error:
        return getattr(error, "strerror", None) or str(error)
    return None


def find_cluster(given: str | None) -> str | None:
    """The address given or in RAY_ADDRESS, which must answer; or that of a head running here.

    Ray itself would retry a dead address for many minutes, so a plain connection is tried first.
    """
    address = given or os.environ.get("RAY_ADDRESS") or None
    if address == "local":
        return None
    if address is not None and address != "auto":
        if cause := _refusal(address):
            raise SetupError(
                f"no Ray cluster answers at {address} ({cause}). "
                "Start one with `ray start --head`, "
                f"or correct {'--address' if given else 'RAY_ADDRESS'}"
            )
        return address
    try:
        recorded = (record := _record()).read_text().strip()
        if _refusal(recorded) is None:
            if address is None and hasattr(os, "getuid") and record.stat().st_uid != os.getuid():
                raise SetupError(f"the Ray head at {recorded} was started by another user")
            return recorded
    except (OSError, ValueError):
        pass  # no head was started here, or its record is stale
    if address == "auto":
        raise SetupError("no Ray cluster is running here. Start one with `ray start --head`")
    return None


def _record() -> Path:
    """Where `ray start` leaves its address."""
    if sys.platform == "linux":
        usual = os.environ.get("TMPDIR") or "/tmp"
    else:
        usual = "/tmp" if sys.platform == "darwin" else tempfile.gettempdir()
    return Path(os.environ.get("RAY_TMPDIR") or usual, "ray", "ray_current_cluster")
