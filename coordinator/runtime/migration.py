"""Checkpoints of format 5 or earlier, whose problems were held and read in other ways."""

import itertools
from collections.abc import Iterator

from common.arrays import Table
from common.errors import InputError
from common.problem.build import reads_differently
from common.problem.file import canonical
from common.problem.model import Network
from common.problem.outline import outline
from coordinator.runtime.checkpoint import check_problem, decode, digest_of

_KEYS_OF_FORMAT_5 = frozenset(["law", "link", "input_delay", "W", "between_steps", "guarded"])


def _shared_disturbances(document: Table) -> bool:
    """Whether its hold kept a neighbour's disturbance as it is. Otherwise that became a box."""
    lists = (document.get(key, ()) for key in ("subsystem", "coupling"))
    tables = itertools.chain([document, document.get("defaults", {})], *lists)
    has_inputs = any(part.inputs for part in outline(document).parts)
    return not has_inputs or not all(map(_KEYS_OF_FORMAT_5.isdisjoint, tables))


def _documents(network: Network) -> Iterator[Table]:
    """What such a checkpoint has the digest of. `between_steps` may have been added since."""
    from common.problem.continuous import discretize

    written = network.source or network.document
    without = {key: value for key, value in written.items() if key != "between_steps"}
    for document in (written, without):
        if document.get("between_steps") or {"discretize", "negligible"}.isdisjoint(document):
            yield document
        else:
            held = discretize(outline(document), shares=_shared_disturbances(document))
            yield outline(held.document).document


def migrated(body: Table, network: Network) -> Table | None:
    """The state to carry on from; or None if it is for a weaker guarantee than is now asked."""
    saved, objective = network.document, {"objective": network.objective}
    written = canonical(saved | objective)
    with_crlf = written.replace(rb"\n", rb"\r\n")  # a very large file's strings kept its line ends
    if body.get("problem") not in (digest_of(written), digest_of(with_crlf)):
        by_digest = {digest_of(canonical(own | objective)): own for own in _documents(network)}
        check_problem(body, *by_digest)
        saved = by_digest[body["problem"]]
    if network.between_steps:
        is_as_strong = saved.get("between_steps") and not network.has_mixed_predicates
        return body | {"legacy": True} if is_as_strong else None
    body = body | {"legacy": reads_differently(network)}
    if saved is network.document:
        return body
    try:
        decode(body, network)
    except InputError:  # its tubes are for the boxes; its logic, laws and contracts still serve
        return body | {"certificate": None, "stage": "contracts"}
    return body
