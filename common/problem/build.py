"""From plain data or a file to a validated network."""

from dataclasses import replace
from pathlib import Path

from common.arrays import Table
from common.errors import InputError
from common.files import PathLike
from common.problem.excerpt import uncoupled_part
from common.problem.file import read_document
from common.problem.law_labels import has_labels, wired
from common.problem.laws_in_time import in_discrete_time
from common.problem.model import Network
from common.problem.outline import Outline, is_between_steps, method_of, negligible_of, outline
from common.problem.polytopes import SolvedGeometry
from common.problem.reader import read, read_objective
from common.problem.series import ShortSeriesError
from common.problem.series_files import with_files_read
from common.timeline import Timeline


def build(document: Table, folder: PathLike = "") -> Network:
    """Validate a document, discretizing it first if it asks. Its files are in the folder."""
    tables, notes = outline(document), list[str]()
    if any(has_labels(part.entries) for part in tables.parts):
        tables = outline(wired(tables))
    if any("dt" in part.entries.get("law", ()) for part in tables.parts):
        document, notes = in_discrete_time(tables)
        tables = outline(document)
    files = with_files_read(tables.document, Path(folder))
    try:
        network = _discrete(replace(tables, document=files.document))
    except ShortSeriesError as error:
        raise InputError(f"{error}{files.why_short(error.length)}") from None
    if network.timeline.is_endless:
        files.check_whole()
    return replace(network, notes=(*notes, *network.notes)) if notes else network


def _discrete(tables: Outline) -> Network:
    """Keys that have their default values are left out, so that they change nothing."""
    written, method = tables.document, method_of(tables.document)
    between_steps, negligible = is_between_steps(written), negligible_of(written)
    stated = {"discretize": method != "none", "negligible": negligible, "between_steps": False}
    document = {key: value for key, value in written.items() if stated.get(key, True)}
    if between_steps:  # the reader holds it, so that the checker does too
        document["between_steps"] = True
    elif method != "none" or negligible:
        return _sampled(replace(tables, document=document | {"between_steps": False}), written)
    network = read(replace(tables, document=document), SolvedGeometry())
    return network if document.keys() == written.keys() else replace(network, source=written)


def _sampled(tables: Outline, written: Table) -> Network:
    from common.problem.continuous import discretize

    document, notes, dropped = discretize(tables)
    del document["between_steps"]
    network = read(outline(document), SolvedGeometry())
    return replace(
        network,
        notes=tuple(dict.fromkeys([*notes, *network.notes])),
        source=written,
        dropped=dropped,
        sampled=method_of(written) != "none",
    )


def with_every_coupling(network: Network) -> Network:
    """The same problem with none dropped as negligible."""
    return build((network.source or network.document) | {"negligible": 0})


def load(path: PathLike) -> Network:
    """Read and validate a problem file."""
    document = read_document(path)
    try:
        return build(document, Path(path).parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def reads_differently(network: Network) -> bool:
    """Whether `common.problem.legacy` may make other models of it."""
    tables = [network.document.get("defaults", {}), *network.document.get("subsystem", ())]
    return network.between_steps or any("C" in table for table in tables)


def with_timeline(
    network: Network, timeline: Timeline | None, legacy: bool | None = None
) -> Network:
    """The same problem, closing on another loop or read in the `legacy` way, if either is given."""
    timeline = timeline if timeline and timeline.is_endless else network.timeline
    legacy = network.legacy if legacy is None else legacy
    if (timeline, legacy) == (network.timeline, network.legacy):
        return network
    if network.whole:
        whole, members = network.whole
        return uncoupled_part(with_timeline(whole, timeline, legacy), members)
    again = read(replace(outline(network.document), legacy=legacy), SolvedGeometry(), timeline)
    return replace(
        again,
        notes=network.notes,
        source=network.source,
        dropped=again.dropped if network.between_steps else network.dropped,
        sampled=network.sampled,
    )


def with_objective(network: Network, objective: str | None) -> Network:
    """The same problem with another objective, if one is given."""
    if objective is None:
        return network
    objective = read_objective(objective, network.models)
    chosen = {"objective": objective}
    source = network.source and network.source | chosen
    return replace(network, objective=objective, document=network.document | chosen, source=source)
