"""A small network cut from a large one, so that work on a region costs nothing for the rest."""

import functools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

from common.problem.model import Network, Span
from common.stl.syntax import Atom, Node


def excerpt(network: Network, members: Collection[int]) -> tuple[Network, list[int]]:
    """The members and their sources, with each one's place in the whole.

    The sources are there for their contracts alone, and have no sources themselves. Formulas
    that span subsystems are left out.
    """
    models = network.models
    places = sorted({*members, *(j for k in members for j in models[k].sources)})
    place = {k: position for position, k in enumerate(places)}
    cut = [
        replace(model, sources=tuple(place[j] for j in model.sources))
        if k in members
        else replace(
            model,
            sources=(),
            inflow=model.inflow[:1, :, :0],
            inflow_error=None,
            inflow_origin=0.0,
            copies=(),
            shared=(),
            shares=model.shares[:0],
        )
        for k, model in ((k, models[k]) for k in places)
    ]
    return replace(
        network, document={}, source=None, models=tuple(cut), spans=(), dropped=()
    ), places


def ties(network: Network) -> Iterator[Sequence[int]]:
    """The subsystems that each coupling or formula ties together."""
    yield from ((k, j) for k, model in enumerate(network.models) for j in model.sources)
    yield from ((own.target, own.source) for own in network.dropped)
    yield from (sorted(span.root.owners) for span in network.spans)


def uncoupled_part(network: Network, members: Sequence[int]) -> Network:
    """Some subsystems, in ascending order, which no coupling and no formula ties to any other."""
    if len(members) == len(network.models):
        return network
    place = {k: position for position, k in enumerate(members)}
    # A formula that reads no signal goes with the first subsystem.
    among = (span for span in network.spans if min(span.root.owners, default=0) in place)
    spans = [_renumbered(span, place) for span in among]
    dropped = [
        replace(own, target=place[own.target], source=place[own.source])
        for own in network.dropped
        if own.target in place
    ]
    models = excerpt(network, place)[0].models
    return replace(
        network, models=models, spans=tuple(spans), dropped=tuple(dropped), whole=(network, members)
    )


def _renumbered(span: Span, place: Mapping[int, int]) -> Span:
    @functools.cache
    def moved(node: Node) -> Node:
        owners = frozenset(place[k] for k in node.owners)
        if not isinstance(node, Atom):
            return replace(node, owners=owners, children=tuple(map(moved, node.children)))
        terms = {(place[k], signal): weight for (k, signal), weight in node.terms.items()}
        inputs = frozenset((place[k], signal) for k, signal in node.inputs)
        return replace(node, owners=owners, terms=terms, inputs=inputs)

    return replace(
        span,
        root=moved(span.root),
        on_traces=moved(span.on_traces),
        written=moved(span.written),
        atoms=tuple(own for own in map(moved, span.atoms) if isinstance(own, Atom)),
        shares=tuple(tuple((place[k], row) for k, row in owners) for owners in span.shares),
    )
