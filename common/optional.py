"""Packages that some platforms have no wheel of, and that only some runs need."""

import contextlib
from collections.abc import Iterator

from common.errors import SetupError


@contextlib.contextmanager
def importing(package: str, purpose: str, kind: type[SetupError] = SetupError) -> Iterator[None]:
    """Turn a failed import into a message that says what needed it."""
    try:
        yield
    except ImportError as error:
        raise kind(
            f"{purpose} needs the package {package}, which cannot be imported ({error}). It is "
            f"installed with tubepact only where it has a wheel; try `pip install {package}`"
        ) from None
