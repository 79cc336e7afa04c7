"""Every use of Ray's private modules. Any release may drop one, so each has a way to do without."""

import contextlib
import json
from collections.abc import Iterator

import ray
from ray.exceptions import RayError

from common.errors import SetupError
from coordinator.runtime.backends.base import in_background

_GONE = ImportError, AttributeError, TypeError
_GREETING_SECONDS = 8.0


@contextlib.contextmanager
def address_lookup_off(*, needed: bool) -> Iterator[None]:
    """It is `needed` if Ray was imported before its environment was set, and read the old one."""
    try:
        from ray._private import ray_constants

        before = ray_constants.ENABLE_RAY_CLUSTER
    except _GONE:
        if not needed:
            yield
            return
        raise SetupError(
            f"Ray {ray.__version__} is imported already, and can no longer be kept to loopback. "
            "Set RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 before the import, or use --backend processes"
        ) from None
    ray_constants.ENABLE_RAY_CLUSTER = False
    try:
        yield
    finally:
        ray_constants.ENABLE_RAY_CLUSTER = before


def greet(address: str) -> None:
    """Make one call to the head under a deadline, since `ray.init` has none."""
    with contextlib.suppress(*_GONE):
        from ray._private.authentication.authentication_token_setup import (
            ensure_token_if_auth_enabled,
        )
        from ray._raylet import GcsClient  # type: ignore[attr-defined]

        # A call that is made without a token aborts the whole process.
        ensure_token_if_auth_enabled(create_token_if_missing=False)
        greeting = in_background(lambda: GcsClient(address=address).get_all_node_info(timeout=5))
        greeting.result(_GREETING_SECONDS)


def forget_token() -> None:
    """Without this, only a second Ray in one process can fail, with a message about its token."""
    with contextlib.suppress(*_GONE):
        from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

        AuthenticationTokenLoader.instance().reset_cache()


def free_cpus() -> dict[str, int]:
    """The unused CPUs of each node that has some."""
    try:
        from ray._private.state import available_resources_per_node

        by_node = available_resources_per_node()
        counts = {node: int(free.get("CPU", 0)) for node, free in by_node.items()}
    except _GONE:  # all that is known then is how many are free in all
        left, counts = int(ray.available_resources().get("CPU", 0)), {}
        for node in filter(lambda node: node["Alive"], ray.nodes()):
            counts[node["NodeID"]] = min(left, int(node["Resources"].get("CPU", 0)))
            left -= counts[node["NodeID"]]
    return {node: count for node, count in counts.items() if count}


def is_launching() -> bool:
    """Whether an autoscaler says that nodes are on their way. Each version says so elsewhere."""
    with contextlib.suppress(*_GONE, RayError, ValueError):
        from ray._private.ray_constants import DEBUG_AUTOSCALING_STATUS
        from ray.autoscaler.v2.sdk import get_cluster_status
        from ray.autoscaler.v2.utils import is_autoscaler_v2
        from ray.experimental.internal_kv import _internal_kv_get

        if is_autoscaler_v2():
            status = get_cluster_status(ray.get_runtime_context().gcs_address)
            return bool(status.pending_launches or status.pending_nodes)
        written = json.loads(_internal_kv_get(DEBUG_AUTOSCALING_STATUS) or "{}")
        report = written.get("autoscaler_report", {})
        return bool(report.get("pending_launches") or report.get("pending_nodes"))
    return False
