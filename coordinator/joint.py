"""Several subsystems' programs, joined at their ports.

The links say that what each assumes is what its sources promise, that the shares of each spanning
predicate add up, and that no tied level is under the least. They are rows over the members' ports
and the *hub*: the few columns that belong to no subsystem. The centralized method solves all this
as one program; the distributed one leaves each block with its agent.
"""

from typing import Any

import numpy as np
from scipy import sparse

from common.arrays import Array, Indices
from common.messages import Account
from common.program import Columns, Program, extend, stack
from common.stl.tree import Logic
from common.tubes.assumption import Assumption
from common.tubes.local import TubeProgram, level_weights
from coordinator.context import Run
from coordinator.goals import Goal, Outcome
from coordinator.spans import shared_rows

_LEAD = 0.01
"""How far past the least level another still earns its small reward."""


class Joint:
    """The links among some members, with everyone else's parameters held as they are."""

    def __init__(
        self, run: Run, goal: Goal, members: list[int], logic: list[Logic], border: str = "kept"
    ) -> None:
        """At the `border`, promises to outsiders are `kept` or `free`; `open` also lets the members
        assume what they like of outsiders, which makes the program a relaxation of the whole."""
        self.run, self.goal, self.members, self.border = run, goal, members, border
        self.choices = run.choices(logic)
        ledger, h = run.ledger, run.network.horizon
        self.assumptions = {k: Assumption(ledger.briefs[k], goal.style) for k in members}
        self.place = np.full(ledger.size, -1)
        self.ports: dict[int, slice] = {}
        self.level: dict[int, int] = {}
        self.width = 0
        for k, assumption in self.assumptions.items():
            own = ledger.own[k].stop - ledger.own[k].start
            assumed = h * (assumption.center_gain.shape[1] + assumption.radius_base.shape[1])
            self.place[ledger.own[k]] = np.arange(self.width, self.width + own)
            self.ports[k] = slice(self.width, self.width + own + assumed + 1)
            self.width = self.ports[k].stop
            if logic[k]:
                self.level[k] = self.width - 1
        self.first_hub = self.width
        self._hub: list[tuple[float, float, float]] = []
        self._entries: list[tuple[Any, Any, Any]] = [(np.zeros(0, int),) * 3]
        self._bounds: list[Array] = [np.zeros((2, 0))]
        self._row_owners: list[Indices] = [np.zeros(0, int)]
        self.height = 0
        self.span_rows: dict[int, list[int]] = {}
        for k in members:
            self._assume(k)
        for requirement in sorted({span for k in members for span in run.graph.spans[k]}):
            inside = all(k in self.ports for k in run.graph.owners[requirement])
            if logic[requirement] and (inside or border != "open"):
                self._share(requirement, logic[requirement])
        self._tie()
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

    def _assume(self, k: int) -> None:
        base, rows, columns, gains = self.assumptions[k].affine()
        heard = self.run.ledger.heard[k][columns]
        inside = self.place[heard] >= 0
        np.add.at(base, rows[~inside], (gains * self.run.state.parameters[heard])[~inside])
        linked = np.unique(rows)
        if self.border == "open":
            linked = np.setdiff1d(linked, rows[~inside])
            inside &= np.isin(rows, linked)
        first = self.ports[k].stop - 1 - len(base)
        self._rows(
            k,
            np.concatenate([np.arange(len(linked)), np.searchsorted(linked, rows[inside])]),
            np.concatenate([first + linked, self.place[heard[inside]]]),
            np.concatenate([np.ones(len(linked)), -gains[inside]]),
            base[linked],
            base[linked],
        )

    def _share(self, requirement: int, leaves: Logic) -> None:
        run, aim = self.run, self.goal.aim(requirement)
        self.level[requirement] = level = self._column(-aim.reward, aim.ceiling)
        owner = next(k for k in run.graph.owners[requirement] if k in self.ports)
        self.span_rows[requirement] = list(range(self.height, self.height + len(leaves)))
        for row in shared_rows(run, run.network.spans[requirement - run.count], leaves):
            places = self.place[row.positions]
            inside = places >= 0
            bound = row.bound - (row.weights * run.state.parameters[row.positions])[~inside].sum()
            values = np.append(row.weights[inside], -level_weights(np.array([row.scale]), aim.unit))
            self._rows(
                owner, [0] * len(values), np.append(places[inside], level), values, bound, np.inf
            )

    def _tie(self) -> None:
        goal = self.goal
        if tied := [r for r in self.level if r in goal.tied]:
            least = self._column(-goal.tie_weight, goal.ceiling)
            for r in tied:
                owner = next(k for k in self.run.graph.owners[r] if k in self.ports)
                lead = _LEAD if goal.ceiling else np.inf
                self._rows(owner, [0, 0], [self.level[r], least], [1.0, -1.0], 0.0, lead)

    def hub(self) -> tuple[Array, Array, Array]:
        """The costs, the lower bounds and the upper bounds of the hub's columns."""
        cost, lower, upper = np.array(self._hub).reshape(-1, 3).T.copy()
        return cost, lower, upper

    def promise(self, k: int) -> Array | None:
        """A member's contract, if it must stay as it is."""
        kept = self.border == "kept" and self.goal.style.spread == "all"
        if kept and any(j not in self.ports for j in self.run.graph.listeners[k]):
            return self.run.state.parameters[self.run.ledger.promise(k)]
        return None

    def outcome(
        self, ports: Array, accounts: dict[int, Account], value: float, gap: float
    ) -> Outcome:
        """From the values of all ports and hub columns."""
        parameters, inside = self.run.state.parameters.copy(), self.place >= 0
        parameters[inside] = ports[self.place[inside]]
        sizes = self.run.ledger.is_size
        parameters[sizes] = np.maximum(parameters[sizes], 0)
        levels = {requirement: float(ports[column]) for requirement, column in self.level.items()}
        return Outcome(self.goal, parameters, levels, accounts, value, gap)


class Whole:
    """A joint program as one program: the paper's centralized LP."""

    def __init__(self, joint: Joint) -> None:
        self.joint, goal = joint, joint.goal
        briefs = joint.run.ledger.briefs
        self.tubes = {
            k: TubeProgram(briefs[k], joint.choices[k], goal.style, joint.assumptions[k])
            for k in joint.members
        }
        blocks = stack(
            [tubes.joined(goal.aim(k), joint.promise(k)) for k, tubes in self.tubes.items()]
        )
        sizes = np.array([(t.pattern.height, t.pattern.width) for t in self.tubes.values()])
        self.corner = dict(
            zip(self.tubes, (np.cumsum(sizes, axis=0) - sizes).tolist(), strict=True)
        )
        """The first row and the first column of each member's block."""
        self.first_link = len(blocks.row_lower)
        hub = len(blocks.cost) + np.arange(joint.width - joint.first_hub)
        ports = [self.corner[k][1] + np.arange(t.pattern.level + 1) for k, t in self.tubes.items()]
        self.column = np.concatenate([*ports, hub])
        """Of each port and hub column."""
        links = joint.links.tocoo()
        shape = joint.height, len(blocks.cost) + len(hub)
        placed = Columns.of(
            sparse.csc_array((links.data, (links.row, self.column[links.col])), shape)
        )
        self.program = extend(blocks, Program(*joint.hub(), placed, joint.lower, joint.upper))

    def outcome(self, x: Array, row_duals: Array) -> Outcome:
        """From a solution of the program."""
        accounts = {}
        for k, tubes in self.tubes.items():
            row, column = self.corner[k]
            accounts[k] = tubes.account(
                x[column : column + tubes.pattern.width], row_duals[row:], self.joint.goal.margin
            )
        return self.joint.outcome(x[self.column], accounts, self.program.value(x), 0.0)
