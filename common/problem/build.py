"""From plain data or a file to a validated network."""

from dataclasses import replace
from pathlib import Path

from common.arrays import Table
from common.errors import InputError
from common.files import PathLike
from common.problem.file import read_document
from common.problem.model import Network
from common.problem.outline import outline
from common.problem.polytopes import SolvedGeometry
from common.problem.reader import read, read_objective
from common.problem.series import with_files_read
from common.stl.lasso import Loop


def build(document: Table, folder: PathLike = "") -> Network:
    """Validate a document, discretizing it first if it asks. Its files are in the folder."""
    tables, notes, source = outline(document), list[str](), None
    tables = replace(tables, document=with_files_read(tables.document, Path(folder)))
    if "discretize" in tables.document or "negligible" in tables.document:
        from common.problem.continuous import discretize

        (discrete, notes), source = discretize(tables), tables.document
        tables = outline(discrete)
    network = read(tables, SolvedGeometry())
    return replace(network, notes=tuple(dict.fromkeys([*notes, *network.notes])), source=source)


def load(path: PathLike) -> Network:
    """Read and validate a problem file."""
    document = read_document(path)
    try:
        return build(document, Path(path).parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def with_loop(network: Network, loop: Loop | None) -> Network:
    """The same problem, closing on another loop."""
    if loop == network.loop:
        return network
    return replace(
        read(outline(network.document), SolvedGeometry(), loop),
        notes=network.notes,
        source=network.source,
    )


def with_objective(network: Network, objective: str | None) -> Network:
    """The same problem with another objective, if one is given."""
    if objective is None:
        return network
    objective = read_objective(objective, network.models)
    chosen = {"objective": objective}
    source = network.source and network.source | chosen
    return replace(network, objective=objective, document=network.document | chosen, source=source)
