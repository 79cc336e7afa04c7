"""Results that no solver made: any plan and any linear law, with boxes and contracts to fit.

A forger who has the checker can fit them too. So the checker must bound what such a result does.
"""

from dataclasses import replace

import msgspec
import numpy as np

from common.arrays import at
from common.certificate.channels import Contract
from common.certificate.check_law import boxed_and_checked, padded_radius
from common.certificate.check_view import ViewReach
from common.certificate.entries import to_entries
from common.certificate.guarantee import dynamics_of
from common.certificate.tubes import Reduction, Tube
from common.certificate.verify import stored_network, verify

LOW = -100.0
"""The robustness that is asked and claimed, so that `verify` tells what the tubes prove."""


def _plan(network, inputs):
    """The central run, in which every input has the listed values, or else zero."""
    models, h = network.models, network.horizon
    centers = [np.zeros((h + 1, len(model.signals))) for model in models]
    for model, center in zip(models, centers, strict=True):
        center[0, : model.n] = model.start.center
        center[: len(inputs), model.n :] = np.reshape(inputs, (-1, 1))
    for t in range(h):
        for model, center in zip(models, centers, strict=True):
            seen = np.concatenate([[], *(centers[j][t, models[j].seen] for j in model.sources)])
            pushed = at(model.inflow, t) @ seen + at(model.noise_center, t)
            center[t + 1, : model.n] = at(model.dynamics, t) @ center[t] + pushed
    return centers


def _draft(model, center, gain, view):
    promised, m = center[:-1, model.seen], len(model.inputs)
    contract = Contract(promised, np.full(promised.shape, 10.0), None)
    law = np.full((1, m, model.n), gain), None
    if model.law:
        law = model.law.gain[None], np.zeros((1, 0, len(model.sensor.C) + m))
    return Tube(list(center[..., None]), contract, Reduction(), None, *law, tuple(view))


def _boxed(network, tubes, k):
    if tubes[k].view:
        reach = ViewReach(network, tubes.__getitem__, [k], {}).of(k)
        return replace(tubes[k], radius=padded_radius(reach, tubes[k])[0])
    return boxed_and_checked(dynamics_of(network, tubes.__getitem__, k, {}), tubes[k], LOW)[0]


def _tightened(model, tube):
    widths = np.array([np.abs(section[:, 1:]).sum(axis=1) for section in tube.zonotopes()])
    return replace(tube, contract=replace(tube.contract, size=1.0001 * widths[:-1, model.seen]))


def made(problem, *, planned=None, inputs=(), gain=0.0, views=None, **keys):
    """A result for the problem. Its plan is that of the `planned` one, if there is another."""
    result = {"format": 6, "status": "satisfied", "robustness": LOW, "forgiven": 0.0} | keys
    result["problem"] = problem | {"min_robustness": LOW}
    network = stored_network(result)
    models = network.models
    plan = _plan(stored_network(result | {"problem": planned}) if planned else network, inputs)
    tubes = [
        _draft(model, center, gain, (views or {}).get(model.name, ()))
        for model, center in zip(models, plan, strict=True)
    ]
    for _ in range(1 if all(own.is_ideal for own in network.models) else 3):
        for k in (k for k, model in enumerate(models) if len(model.seen)):
            tubes[k] = _tightened(models[k], _boxed(network, tubes, k))
    entries = [
        next(to_entries([model], _boxed(network, tubes, k), [LOW]))
        for k, model in enumerate(models)
    ]
    result |= {"horizon": network.horizon, "subsystems": entries}
    return msgspec.json.decode(msgspec.json.encode(result))


def proved(result):
    """The robustness that the checker finds in a result which it accepts."""
    checked = verify(result)
    assert checked.failures == ()
    return checked.robustness


def assert_only(result, words):
    (failure,) = verify(result).failures
    assert words in failure
