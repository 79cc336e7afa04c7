"""The closed loop of a view, in scaled units; see `common.certificate.check_view`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from agents.laws.group import Group
from common.arrays import Array, Indices, runs_of
from common.problem.merging import merged
from common.tubes.inequalities import inequalities_of
from common.tubes.law import Law
from common.tubes.linear import LinearAssumption, forms_of
from common.tubes.local import LocalProblem


def asked_forms(problem: LocalProblem) -> Indices:
    """Among `forms_of`, those that a limit, a predicate or a share is about."""
    form = inequalities_of(problem.model, False, (), ()).form
    return np.unique(form[form >= 0])


class ViewAssumption(LinearAssumption):
    """What the members of a view assume together: their own disturbances, and the border.

    Its forms are those that matter of each member that it `serves`, and then the group's totals.
    """

    def __init__(
        self,
        group: Group,
        view: Sequence[int],
        serves: Sequence[int],
        gains: Sequence[Law] | Mapping[int, Law],
        *,
        with_seen: bool = True,
    ) -> None:
        self.group, self.view = group, view
        self.merged = whole = merged(group.models, view)
        own = [group.problems[k] for k in view]
        origin, scale = whole.joined([p.origin for p in own]), whole.joined([p.scale for p in own])
        sources = tuple(group.problems[j].contract for j in whole.model.sources)
        problem = replace(own[0], model=whole.model, plant=whole.model, sources=sources)
        problem = replace(problem, origin=origin, scale=scale)
        super().__init__(problem, replace(group.tubes, spread="all"), [gains[k] for k in view], own)
        self.wanted: dict[int, Indices] = {}
        """By member that it serves, which of its forms these are."""
        forms = []
        for k in serves:
            problem = group.problems[k]
            seen = problem.model.seen[: None if with_seen else 0]
            self.wanted[k] = np.union1d(asked_forms(problem), seen)
            forms.append(whole.placed(k, forms_of(problem)[self.wanted[k]]))
        self.columns = dict(zip(serves, runs_of(list(map(len, forms))), strict=True))
        for owners in group.totals:
            shares = (whole.placed(k, group.models[k].shares[slot, None]) for k, slot in owners)
            forms.append(scale * np.sum(list(shares), axis=0))
        self.forms = np.vstack(forms)
        self._counts = {k: len(forms_of(group.problems[k])) for k in serves}

    def of_member(self, k: int, widths: Array) -> Array:
        """A member's widths by step, with zeros for the forms that nobody asks about."""
        own = np.zeros((len(widths), self._counts[k]))
        own[:, self.wanted[k]] = widths[:, self.columns[k]]
        return own

    def rebates(self, widths: Array) -> dict[tuple[int, int], Array]:
        """By its first share: how much narrower each total is than its shares' widths add up to."""
        found, totals = {}, self.group.totals
        for owners, whole in zip(totals, widths[:, widths.shape[1] - len(totals) :].T, strict=True):
            found[owners[0]] = -whole
            for k, slot in owners:
                problem = self.group.problems[k]
                listed = inequalities_of(problem.model, False, (), ())
                size = np.abs(problem.model.shares[slot]) @ problem.scale
                found[owners[0]] += (
                    size * self.of_member(k, widths)[:, listed.form[listed.first_share + slot]]
                )
        return found
