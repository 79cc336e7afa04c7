"""A region's local programs, joined at their ports.

The *links* say that what each assumes is what its sources promise, that the shares of each spanning
predicate add up, and that no tied level is under the least. They are rows over the members' ports
and the *hub*: the few columns that belong to no subsystem.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from common import tuning
from common.arrays import Array, Indices
from common.channels import depends_on_plans
from common.stl.tree import Logic
from common.tubes.linear import assumption_of
from common.tubes.local import BlockSolution, BlockTerms, GivenByLaws, TubeApproximation
from common.tubes.program import level_weights
from coordinator.contracts.objectives import JointObjective, JointSolution
from coordinator.network.iterate import Iterate
from coordinator.network.region import Region
from coordinator.network.spans import shared_rows

_LEAD = 0.01
"""How far past the least level another still earns its small reward."""


class JointBlocks:
    """What each member's block of a joint program is made from."""

    def __init__(
        self, region: Region, start: Iterate, objective: JointObjective, logic: Mapping[int, Logic]
    ) -> None:
        """`logic` replaces the start's for some of the region's requirements."""
        self.region, self.start, self.objective = region, start, objective
        self.logic = {r: logic.get(r, start.logic[r]) for r in region.requirements}
        self.choices = region.choices(self.logic, start.laws)
        self._relied_on = start.heard_by_laws(region.instance)
        self.tubes: TubeApproximation = objective.approximation
        if self.tubes.linear:
            # The least sizes are known, and only the centres are left to agree on.
            self.tubes = replace(self.tubes, concentric=True)

    def terms(self, k: int) -> BlockTerms:
        promise, given, laws = None, None, self.start.laws
        if self.tubes.linear and laws:
            envelope = laws.envelopes[k] if self.objective.held else None
            sizes = laws.sizes[k]
            if k in laws.general and not (envelope and k in self._relied_on):
                sizes = np.array(np.inf)
            price = tuning.DRAWN_SIZE_PRICE * (k in self._relied_on and not envelope)
            widths = laws.widths_under(self.tubes.spread)[k]
            own = laws.envelopes[k]
            given = GivenByLaws(widths, sizes, envelope, own.center, price, own.prices)
        elif self.tubes.spread == "all" and self.region.must_keep_promise(k):
            promise = self.start.parameters[self.region.instance.layout.promise(k)]
        return BlockTerms(self.choices[k], self.objective.local(k), promise, given)


class JointProgram(JointBlocks):
    """The links among a region's members, with everyone else's parameters held as they are."""

    def __init__(
        self, region: Region, start: Iterate, objective: JointObjective, logic: Mapping[int, Logic]
    ) -> None:
        super().__init__(region, start, objective, logic)
        tubes = objective.approximation
        layout = region.instance.layout
        problems, choices = region.instance.problems, self.choices.items()
        self.assumptions = {k: assumption_of(problems[k], c.tubes(tubes), c) for k, c in choices}
        self.ports: dict[int, slice] = {}
        self.level: dict[int, int] = {}
        self.width, own_ports = 0, []
        for k, assumption in self.assumptions.items():
            own_ports.append(self.width + np.arange(len(layout.owned[k])))
            self.ports[k] = slice(
                self.width, self.width + len(own_ports[-1]) + assumption.count + 1
            )
            self.width = self.ports[k].stop
            if self.logic[k]:
                self.level[k] = self.width - 1
        self._own_ports = np.concatenate(own_ports)
        self.first_hub, self.height = self.width, 0
        self._hub: list[tuple[float, float, float]] = []
        self._entries: list[tuple[Any, Any, Any]] = [(np.zeros(0, int),) * 3]
        self._bounds: list[Array] = [np.zeros((2, 0))]
        self._row_owners: list[Indices] = [np.zeros(0, int)]
        self.span_rows: dict[int, list[int]] = {}
        for k in region.members:
            self._link_assumption(k)
        for span in region.spans:
            if self.logic[span] and (region.border != "open" or region.encloses(span)):
                self._link_shares(span)
        self._link_levels()
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        self.links = sparse.csr_array(
            (values.astype(float), (rows, columns)), (self.height, self.width)
        )
        self.lower, self.upper = np.hstack(self._bounds)
        self.row_owner = np.concatenate(self._row_owners)

    def _column(self, cost: float, upper: float) -> int:
        self._hub.append((cost, -np.inf, upper))
        self.width += 1
        return self.width - 1

    def _rows(
        self, owner: int, rows: Any, columns: Any, values: Any, lower: Any, upper: Any
    ) -> None:
        self._entries.append(
            (np.asarray(rows) + self.height, np.asarray(columns), np.asarray(values))
        )
        self._bounds.append(np.vstack([lower, upper]))
        self._row_owners.append(np.full(self._bounds[-1].shape[1], owner))
        self.height += self._bounds[-1].shape[1]

    def _member_of(self, requirement: int) -> int:
        return next(k for k in self.region.instance.graph.owners[requirement] if k in self.region)

    def _link_assumption(self, k: int) -> None:
        """`assumed = base + gains @ (the sources' parameters)`."""
        laws, model = self.start.laws, self.region.instance.network.models[k]
        magnitudes = laws.magnitudes(model) if laws and depends_on_plans(model) else None
        base, rows, columns, gains = self.assumptions[k].affine(magnitudes)
        theirs = self.region.instance.layout.assumed[k][columns]
        places = self.region.locate(theirs)
        inside = places >= 0
        np.add.at(base, rows[~inside], (gains * self.start.parameters[theirs])[~inside])
        linked = np.unique(rows)
        if self.region.border == "open":
            linked = np.setdiff1d(linked, rows[~inside])
            inside &= np.isin(rows, linked)
        first = self.ports[k].stop - 1 - len(base)
        rows = np.concatenate([np.arange(len(linked)), np.searchsorted(linked, rows[inside])])
        columns = np.concatenate([first + linked, self._own_ports[places[inside]]])
        values = np.concatenate([np.ones(len(linked)), -gains[inside]])
        self._rows(k, rows, columns, values, base[linked], base[linked])

    def _link_shares(self, requirement: int) -> None:
        """`sum of the shares + constant - w level >= min_robustness`, for each leaf."""
        local, leaves = self.objective.local(requirement), self.logic[requirement]
        self.level[requirement] = level = self._column(-local.reward, local.ceiling)
        owner = self._member_of(requirement)
        self.span_rows[requirement] = list(range(self.height, self.height + len(leaves)))
        laws = self.start.laws if self.tubes.linear else None  # rebates are on their widths alone
        for row in shared_rows(self.region.instance, requirement, leaves, local.spare, laws):
            places = self.region.locate(row.positions)
            inside = places >= 0
            bound = row.bound - (row.weights * self.start.parameters[row.positions])[~inside].sum()
            columns = np.append(self._own_ports[places[inside]], level)
            weight = level_weights(np.array([row.scale]), local.unit)
            values = np.append(row.weights[inside], -weight)
            self._rows(owner, [0] * len(values), columns, values, bound, np.inf)

    def _link_levels(self) -> None:
        """`level >= least`, for each tied requirement."""
        objective = self.objective
        if tied := [r for r in self.level if r in objective.tied]:
            least = self._column(-objective.tie_weight, objective.ceiling)
            lead = _LEAD if objective.ceiling else np.inf
            for r in tied:
                self._rows(
                    self._member_of(r), [0, 0], [self.level[r], least], [1.0, -1.0], 0.0, lead
                )

    def hub(self) -> tuple[Array, Array, Array]:
        """The costs, the lower bounds and the upper bounds of the hub's columns."""
        cost, lower, upper = np.array(self._hub).reshape(-1, 3).T.copy()
        return cost, lower, upper

    def solution(
        self, ports: Array, blocks: dict[int, BlockSolution], value: float, gap: float
    ) -> JointSolution:
        """From the values of all ports and hub columns."""
        region, parameters = self.region, ports[self._own_ports]
        sizes = region.instance.layout.is_size[region.positions]
        parameters[sizes] = np.maximum(parameters[sizes], 0)
        if self.start.laws and not self.tubes.linear:  # an undisturbed plan leaves them as they are
            parameters[sizes] = self.start.parameters[region.positions[sizes]]
        levels = {requirement: float(ports[column]) for requirement, column in self.level.items()}
        given = self.objective, region, self.start, self.logic
        return JointSolution(*given, parameters, levels, blocks, value, gap)
