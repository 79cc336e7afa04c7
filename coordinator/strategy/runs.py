"""The runs of a region under one sequence of disturbances, as a linear program.

Its columns are the scaled signals at each step, and last the most by which any row is missed.
Signals that enter from outside the region are free, like inputs.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from common.arrays import Array, Indices, at
from common.optimization.program import Columns, Program
from common.problem.model import Formula, Network
from common.stl.syntax import Atom, Junction, nodes
from common.stl.tree import Tree, beginning
from common.tubes.program import tree_of

_LOOSE = 1e8
"""In scaled units, a limit that is left out since its size would upset the solver."""


class Runs:
    """Each requirement has a tree, and a row for each of its leaves."""

    def __init__(
        self, network: Network, scales: Sequence[Array], members: list[int], requirements: list[int]
    ) -> None:
        self.network, self.members, self.h = network, members, network.horizon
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
        for k in members:
            if (limits := models[k].limits).is_exact:
                steps, rows = np.nonzero(limits.bound < np.inf)
                forms = self._placed(-limits.matrix, k)
                self._add(("limits", k), forms, rows, steps, limits.bound[steps, rows])
        self.trees: list[Tree] = []
        self._formulas: list[Formula] = []
        self.leaf_rows = [own for own in map(self._leaves, requirements) if own is not None]
        self._all_forms = sparse.vstack([*self._forms, self._placed(np.zeros((1, 1)), members[0])])
        self._all_forms = self._all_forms.tocsr()
        self._form, self._step, self._constant = (
            np.concatenate([np.zeros(0, int), *(group[part] for group in self._rows)])
            for part in range(3)
        )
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
            columns = np.concatenate(
                [own, *(self._first[j] + models[j].seen for j in model.sources)]
            )
            gain = np.hstack([at(model.dynamics, t), at(model.inflow, t)])
            i, j = gain.nonzero()
            parts.append(
                (gain[i, j] * self._scale[columns[j]] / self._scale[own[i]], row + i, columns[j])
            )
            row += model.n
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), (row, len(self._scale)))

    def _add(
        self, key: object, forms: Any, which: Indices, steps: Indices, constants: Array
    ) -> Indices:
        norms = np.asarray(abs(forms).sum(axis=1))
        norms[norms == 0] = 1
        first_form = sum(own.shape[0] for own in self._forms)
        first_row = sum(len(group[0]) for group in self._rows)
        self._forms.append(sparse.diags_array(1 / norms, shape=(len(norms),) * 2) @ forms)
        self._rows.append((first_form + which, steps, constants / norms[which]))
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
        endless = formula.loop is not None
        tree = beginning(formula.written, self.h) if endless else tree_of(formula, self.h)
        self.trees.append(tree)
        self._formulas.append(formula)
        constants = formula.constants(tree.step, tree.atom) - self.network.min_robustness
        return self._add(requirement, forms.tocsr(), tree.atom, tree.step, constants)

    def _assembled(self) -> Any:
        """The rows, and then the dynamics with the start first."""
        width, count, h = len(self._scale), len(self._states), self.h
        rows = self._all_forms[self._form].tocoo()
        shape = len(self._form), (h + 1) * width
        placed = sparse.csr_array(
            (rows.data, (rows.row, rows.col + width * self._step[rows.row])), shape
        )
        states = sparse.kron(
            sparse.eye_array(h + 1), sparse.eye_array(width, format="csr")[self._states]
        )
        moves = sparse.block_diag(self._moves * (h // len(self._moves)), "coo")
        moves = sparse.coo_array((moves.data, (moves.row + count, moves.col)), states.shape)
        return sparse.block_array(
            [[placed, sparse.coo_array(np.ones((shape[0], 1)))], [states - moves, None]],
            format="csc",
        )

    def _entering(self) -> Iterator[tuple[Array, Any]]:
        """The centre and the generators of the start, and then of each step's disturbance."""
        models, scale = [self.network.models[k] for k in self.members], self._scale[self._states]

        def joined(generators: Iterator[Array]) -> Any:
            blocks = sparse.block_diag([sparse.coo_array(own) for own in generators], "csr")
            return sparse.diags_array(1 / scale) @ blocks

        center = np.concatenate([model.start.center for model in models]) / scale
        yield center, joined(model.start.generators for model in models)
        varies = any(len(model.noise_generators) > 1 for model in models)
        for t in range(self.h):
            if varies or not t:
                generators = joined(at(model.noise_generators, t) for model in models)
            yield (
                np.concatenate([at(model.noise_center, t) for model in models]) / scale,
                generators,
            )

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
        centers, generators = map(list, zip(*self._entering(), strict=True))
        corners = [np.zeros(own.shape[1]) for own in generators]
        for t in reversed(range(self.h + 1)) if push is not None else ():
            assert push is not None
            corners[t] = -np.sign(generators[t].T @ push)
            push = (self._move_at(t - 1).T @ push)[self._states]
            push = push / (np.abs(push).max() or 1)
        offsets = np.concatenate(
            [c + g @ z for c, g, z in zip(centers, generators, corners, strict=True)]
        )
        lower = -self._constant + (self._too_late(generators, corners) if disturbed else 0.0)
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

    def _too_late(self, generators: list[Any], corners: list[Array]) -> Array:
        """By row, what the disturbances that no input can answer in time may still take from it."""
        taken, latest = np.zeros((2, len(self._form)))
        rows, weights = np.zeros(0, int), sparse.csr_array((0, len(self._scale)))
        for t in reversed(range(self.h + 1)):
            new = np.flatnonzero(self._step == t)
            rows = np.append(rows, new)
            weights = sparse.vstack([weights, self._all_forms[self._form[new]]], "csr")
            beyond_reach = np.flatnonzero(abs(weights[:, self._free]).sum(axis=1) == 0)
            rows, weights = rows[beyond_reach], weights[beyond_reach][:, self._states]
            image = weights @ generators[t]
            widths = abs(image).sum(axis=1)
            taken[rows] += widths + image @ corners[t]
            latest[rows] = np.where(latest[rows] > 0, latest[rows], widths)
            weights = weights @ self._move_at(t - 1)
        for formula, tree, own in zip(self._formulas, self.trees, self.leaf_rows, strict=True):
            # A controller may choose its branch once it knows the disturbance.
            optional = np.delete(own, tree.mandatory)
            taken[optional] = 0
            for first, second in _bands(formula, tree):
                pair = own[[first, second]]
                if (room := self._constant[pair].sum() / 2) < latest[pair[0]] * (1 - 1e-9):
                    taken[pair] = np.maximum(taken[pair], latest[pair[0]] if room > 0 else 0)
        return taken


def _bands(formula: Formula, tree: Tree) -> Iterator[tuple[int, int]]:
    """The pairs of leaves that are two sides of one band, in a formula that has no `or`.

    Where a band is narrower than what enters too late, the disturbance can miss it at every step.
    """
    junctions = [node for node in nodes(formula.written) if isinstance(node, Junction)]
    number = {atom: k for k, atom in enumerate(formula.atoms)}
    leaf = {
        pair: k for k, pair in enumerate(zip(tree.atom.tolist(), tree.step.tolist(), strict=True))
    }
    for junction in junctions if all(node.every for node in junctions) else ():
        atoms = [child for child in junction.children if isinstance(child, Atom)]
        for a, b in itertools.combinations(atoms, 2):
            if a.terms and a.terms == {signal: -weight for signal, weight in b.terms.items()}:
                for step in np.unique(tree.step).tolist():
                    if (number[a], step) in leaf and (number[b], step) in leaf:
                        yield leaf[number[a], step], leaf[number[b], step]
