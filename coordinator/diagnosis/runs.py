"""The runs of a region under one sequence of disturbances, as a linear program.

Its columns are the scaled signals at each step, and last the most by which any row is missed.
Signals that enter from outside the region are free, like inputs.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from common.arrays import Array, Indices, at
from common.optimization.program import Columns, Program, Solution
from common.problem.model import Formula, Network
from common.problem.stated import Stated
from common.stl.tree import Tree, beginning

_LOOSE = 1e8
"""In scaled units, a limit that is left out since its size would upset the solver."""
_CANCELLED = 1e-9
"""A sum that is under this share of its terms counts as zero."""
_MOST_SIDES = 20
"""Of a conjunction's predicates at one step, those among which bands are looked for."""


class Runs:
    """Each requirement has a tree, and a row for each of its leaves."""

    def __init__(
        self,
        stated: Stated,
        network: Network,
        scales: Sequence[Array],
        members: list[int],
        requirements: list[int],
    ) -> None:
        """`network` is the stated one, about its origins."""
        self.network, self.members, self.h = network, members, network.horizon
        self._stated = stated
        models = network.models
        others = sorted({j for k in members for j in models[k].sources}.difference(members))
        ends = np.cumsum([0, *(len(scales[k]) for k in members + others)])
        self._first = dict(zip(members + others, ends.tolist(), strict=False))
        self._scale = np.concatenate([scales[k] for k in members + others])
        self._states = np.concatenate([self._first[k] + np.arange(models[k].n) for k in members])
        self._free = np.setdiff1d(np.arange(len(self._scale)), self._states)
        varies = any(len(models[k].dynamics) + len(models[k].inflow) > 2 for k in members)
        self._moves = [self._move(t) for t in range(self.h if varies else 1)]

        self._forms: list[Any] = []
        self._rows: list[tuple[Indices, Indices, Array]] = []
        """In groups, each row's form, step and constant: `form @ signals + constant >= 0`."""
        self._groups: dict[object, Indices] = {}
        self._strays: list[Array] = []
        """In the same groups, by row and series, what a stray of 1 adds."""
        for k in members:
            if (limits := models[k].limits).is_exact:
                steps, rows = np.nonzero(limits.bound < np.inf)
                forms = self._placed(-limits.matrix, k)
                none = np.zeros((len(rows), len(stated.series)))
                self._add(("limits", k), forms, rows, steps, limits.bound[steps, rows], none)
        self.trees: list[Tree] = []
        self.leaf_rows = [own for own in map(self._leaves, requirements) if own is not None]
        self._all_forms = sparse.vstack([*self._forms, self._placed(np.zeros((1, 1)), members[0])])
        self._all_forms = self._all_forms.tocsr()
        self._form, self._step, self._constant = (
            np.concatenate([np.zeros(0, int), *(group[part] for group in self._rows)])
            for part in range(3)
        )
        self._stray = np.vstack([np.zeros((0, len(stated.series))), *self._strays])
        self._centers, self._generators = self._entering()
        self._matrix = self._assembled()
        self.size = int(self._matrix.nnz)

    def _placed(self, rows: Array, k: int) -> Any:
        """Forms over one subsystem's signals, as forms over the region's scaled ones."""
        i, j = rows.nonzero()
        entries = rows[i, j] * self._scale[self._first[k] + j], (i, self._first[k] + j)
        return sparse.csr_array(entries, (len(rows), len(self._scale)))

    def _move(self, t: int) -> Any:
        """From the signals at a step to the members' next states."""
        models, parts, row = self.network.models, [], 0
        for k in self.members:
            model = models[k]
            own = self._first[k] + np.arange(len(model.signals))
            heard = (self._first[j] + models[j].seen for j in model.sources)
            columns = np.concatenate([own, *heard])
            gain = np.hstack([at(model.dynamics, t), at(model.inflow, t)])
            i, j = gain.nonzero()
            scaled = gain[i, j] * self._scale[columns[j]] / self._scale[own[i]]
            parts.append((scaled, row + i, columns[j]))
            row += model.n
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), (row, len(self._scale)))

    def _add(
        self,
        key: object,
        forms: Any,
        which: Indices,
        steps: Indices,
        constants: Array,
        strays: Array,
    ) -> Indices:
        norms = np.asarray(abs(forms).sum(axis=1))
        norms[norms == 0] = 1
        first_form = sum(own.shape[0] for own in self._forms)
        first_row = sum(len(group[0]) for group in self._rows)
        self._forms.append(sparse.diags_array(1 / norms, shape=(len(norms),) * 2) @ forms)
        self._rows.append((first_form + which, steps, constants / norms[which]))
        self._strays.append(strays / norms[which, None])
        self._groups[key] = first_row + np.arange(len(which))
        return self._groups[key]

    def _leaves(self, requirement: int) -> Indices | None:
        models = self.network.models
        formula: Formula | None = None
        if requirement >= len(models):
            formula = span = self.network.spans[requirement - len(models)]
            forms = sparse.lil_array((len(span.shares), len(self._scale)))
            for atom, owners in enumerate(span.shares):
                for k, slot in owners:
                    places = self._first[k] + np.arange(len(models[k].signals))
                    forms[atom, places] = models[k].shares[slot] * self._scale[places]
        elif own := models[requirement].formula:
            formula, forms = own, self._placed(own.matrix, requirement)
        if formula is None:
            return None
        endless = formula.timeline.is_endless
        tree = beginning(formula.written, self.h) if endless else formula.tree
        self.trees.append(tree)
        strays = np.zeros((len(tree.atom), len(self._stated.series)))
        for row, predicate in enumerate(formula.atoms if self._stated.series else ()):
            strays[tree.atom == row] = self._stated.strays(predicate, tree.step[tree.atom == row])
        # The formula's constants have the worst strays in them.
        constants = formula.constants(tree.step, tree.atom) + np.abs(strays).sum(axis=1)
        constants -= self.network.min_robustness
        return self._add(requirement, forms.tocsr(), tree.atom, tree.step, constants, strays)

    def _assembled(self) -> Any:
        """The rows, and then the dynamics with the start first."""
        width, count, h = len(self._scale), len(self._states), self.h
        rows = self._all_forms[self._form].tocoo()
        shape = len(self._form), (h + 1) * width
        columns = rows.col + width * self._step[rows.row]
        placed = sparse.csr_array((rows.data, (rows.row, columns)), shape)
        of_one_step = sparse.eye_array(width, format="csr")[self._states]
        states = sparse.kron(sparse.eye_array(h + 1), of_one_step)
        moves = sparse.block_diag(self._moves * (h // len(self._moves)), "coo")
        moves = sparse.coo_array((moves.data, (moves.row + count, moves.col)), states.shape)
        missed = sparse.coo_array(np.ones((shape[0], 1)))
        return sparse.block_array([[placed, missed], [states - moves, None]], format="csc")

    def _entering(self) -> tuple[list[Array], list[Any]]:
        """The centres and the generators: of the start, and then of each step's disturbance."""
        models, scale = [self.network.models[k] for k in self.members], self._scale[self._states]
        centers = [np.concatenate([model.start.center for model in models])]
        centers += [np.concatenate([at(m.noise_center, t) for m in models]) for t in range(self.h)]
        generators = self._stated.start(self.members), *self._stated.entering(self.members).states
        start, *later = (sparse.diags_array(1 / scale) @ own for own in generators)
        return [own / scale for own in centers], [start, *later * (self.h // len(later))]

    def pushes(self, asked: Sequence[int], owners: Sequence[int]) -> list[Array]:
        """Directions in which to drive the states: those of the rows that are in question."""
        keys = list[object](asked) or [("limits", k) for k in owners]
        rows = np.concatenate([np.zeros(0, int), *(self._groups.get(key, ()) for key in keys)])
        forms = self._all_forms[np.unique(self._form[rows.astype(int)])].toarray()[:, self._states]
        return [form for form in np.unique(forms, axis=0) if form.any()]

    def program(self, push: Array | None, *, disturbed: bool) -> Program:
        """Under the central disturbances, or under those that lower `push @ states` in the end.

        If it is `disturbed`, each row must also bear the worst of what comes too late to react to.
        """
        corners = [np.zeros(own.shape[1]) for own in self._generators]
        if push is not None:
            for t in reversed(range(self.h + 1)):
                corners[t] = -np.sign(self._generators[t].T @ push)
                push = (self._move_at(t - 1).T @ push)[self._states]
                push = push / (np.abs(push).max() or 1)
        entering = zip(self._centers, self._generators, corners, strict=True)
        offsets = np.concatenate([center + own @ corner for center, own, corner in entering])
        count = self._stray.shape[1]
        strayed = np.array([*(own[len(own) - count :] for own in corners[1:]), np.zeros(count)])
        added = (self._stray * strayed[self._step.astype(int)]).sum(axis=1)
        lower = -self._constant - added
        if disturbed:
            taken = added + np.abs(self._stray).sum(axis=1)
            for t, rows, weights in self._too_late():
                image = weights @ self._generators[t]
                taken[rows] += abs(image).sum(axis=1) + image @ corners[t]
            for tree, own in zip(self.trees, self.leaf_rows, strict=True):
                # A controller may choose its branch once it knows the disturbance.
                taken[np.delete(own, tree.mandatory)] = 0
            lower += taken
        lower[lower < -_LOOSE] = -np.inf
        free = np.full(self._matrix.shape[1] - 1, np.inf)
        return Program(
            np.append(np.zeros(len(free)), 1.0),
            np.append(-free, 0.0),
            np.append(free, np.inf),
            Columns.of(self._matrix),
            np.concatenate([lower, offsets]),
            np.concatenate([np.full(len(lower), np.inf), offsets]),
        )

    def _move_at(self, t: int) -> Any:
        return self._moves[t if len(self._moves) > 1 else 0]

    def _too_late(self) -> Iterator[tuple[int, Indices, Any]]:
        """From the last step back: the rows that no input reaches from there on, as forms in its
        states."""
        rows, weights = np.zeros(0, int), sparse.csr_array((0, len(self._scale)))
        for t in reversed(range(self.h + 1)):
            new = np.flatnonzero(self._step == t)
            rows = np.append(rows, new)
            weights = sparse.vstack([weights, self._all_forms[self._form[new]]], "csr")
            beyond_reach = np.flatnonzero(abs(weights[:, self._free]).sum(axis=1) == 0)
            rows, weights = rows[beyond_reach], weights[beyond_reach][:, self._states]
            yield t, rows, weights
            weights = weights @ self._move_at(t - 1)

    def can_be_dodged(self, by: float) -> bool:
        """Whether some formula needs a band that the disturbance can miss whenever it is tried.

        It misses a band that is narrower than the last thing to enter, which no input can answer.
        Each thing that enters is spent on one step. All else in the formula is granted.
        """
        latest, entered = np.abs(self._stray).sum(axis=1), self._step + 1
        whole, middle, is_fixed = latest.copy(), self._constant.copy(), np.zeros(len(latest), bool)
        for t, rows, weights in self._too_late():
            widths = abs(weights @ self._generators[t]).sum(axis=1)
            entered[rows] = np.where(latest[rows] > 0, entered[rows], t)
            latest[rows] = np.where(latest[rows] > 0, latest[rows], widths)
            whole[rows] += widths
            middle[rows] += weights @ self._centers[t]
            is_fixed[rows] = t == 0
        is_lost = is_fixed & (whole == latest) & (middle - latest < -by)
        for tree, own in zip(self.trees, self.leaf_rows, strict=True):
            for gates in self._bands(tree, own):
                missed, spent = set(), set()
                for gate, pair in gates:
                    is_narrow = self._constant[pair].sum() / 2 < latest[pair[0]] - by
                    if (is_narrow or is_lost[pair].any()) and entered[pair[0]] not in spent:
                        missed.add(gate)
                        spent |= {entered[pair[0]]} if latest[pair[0]] else set()
                possible = [True] * len(own)
                for gate, (every, children) in enumerate(tree.gates):
                    met = (all if every else any)(possible[child] for child in children)
                    possible.append(met and gate not in missed)
                if not possible[-1]:
                    return True
        return False

    def _bands(self, tree: Tree, rows: Indices) -> Iterable[list[tuple[int, Indices]]]:
        """For each pair of opposite predicates, the gates that need both, with their rows."""

        @functools.cache
        def are_opposite(first: int, second: int) -> bool:
            return not abs(self._all_forms[[first]] + self._all_forms[[second]]).sum()

        found: dict[tuple[int, ...], list[tuple[int, Indices]]] = {}
        for gate, (every, children) in enumerate(tree.gates):
            by_step: dict[int, list[int]] = {}
            for leaf in (child for child in children if every and child < len(rows)):
                by_step.setdefault(tree.step[leaf], []).append(leaf)
            for leaves in by_step.values():
                for pair in map(rows.take, itertools.combinations(leaves[:_MOST_SIDES], 2)):
                    forms = tuple(self._form[pair].tolist())
                    if are_opposite(*forms) and not self._stray[pair].sum(axis=0).any():
                        found.setdefault(forms, []).append((gate, pair))
        return found.values()

    def shown(self, program: Program, solution: Solution) -> float:
        """How much of a program's value its multipliers prove, whatever the solver's tolerances.

        A solver passes over a very weak path from an input, which an input with no limit can use.
        So the rows' multipliers are carried back through the dynamics here, and what is left on
        each free signal is charged at its limits.
        """
        count, width = len(self._form), len(self._scale)
        lower = program.row_lower[:count]
        offsets = program.row_lower[count:].reshape(self.h + 1, -1)
        weights = solution.row_duals[:count]
        weights = np.where((weights > 1e-12) & (lower > -np.inf), weights, 0.0)
        placed = self._matrix[:count, :-1].T
        forms, sizes = (own.reshape(-1, width) for own in (placed @ weights, abs(placed) @ weights))
        value, later = weights @ np.where(weights > 0, lower, 0.0), np.zeros(len(self._states))
        for t in reversed(range(self.h + 1)):
            move = self._move_at(t * (t < self.h))
            forms[t] += later @ move
            forms[t, np.abs(forms[t]) <= _CANCELLED * (sizes[t] + np.abs(later) @ abs(move))] = 0
            later = forms[t, self._states]
            value -= later @ offsets[t]
        left, (least, most) = forms[:, self._free], (own[:, self._free] for own in self._box)
        return float(value - left[left > 0] @ most[left > 0] - left[left < 0] @ least[left < 0])

    @functools.cached_property
    def _box(self) -> tuple[Array, Array]:
        """The scaled signals' limits by step. Any other row on a signal gives it a loose one."""
        held = self._all_forms[np.diff(self._all_forms.indptr) > 1]
        leaves = np.concatenate([[], *self.leaf_rows]).astype(int)
        asked = self._all_forms[np.unique(self._form[leaves])]
        reach = np.where(abs(held).sum(axis=0) + abs(asked).sum(axis=0) > 0, _LOOSE, np.inf)
        boxes = [self.network.models[k].limits for k in self._first]
        sides = (
            own.box() if own.is_exact else replace(own, bound=own.bound + np.inf).box()
            for own in boxes
        )
        least, most = (np.hstack(side) / self._scale for side in zip(*sides, strict=True))
        return np.where(least > -np.inf, least, -reach), np.where(most < np.inf, most, reach)
