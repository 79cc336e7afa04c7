"""Whatever is read, only our own errors come out."""

import contextlib
import copy
import json

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import tubepact
from common.problem.build import build
from coordinator.runtime import checkpoint
from tests.helpers import CASES, ROOT, document, solved

WORDS = [
    *[
        "x",
        "y",
        "u",
        "G",
        "F",
        "U",
        "not",
        "and",
        "or",
        "->",
        "abs",
        "true",
        "false",
        "always",
        "(",
        ")",
        "[",
        "]",
        ",",
        ":",
        "<=",
        ">=",
        "==",
        "<",
        ">",
        "+",
        "-",
        "*",
        "/",
        ".",
        "`",
        "0",
        "1",
        "2.5",
        "1e400",
        "s",
    ],
    *["[0,2]", "[1s,2s]", "a.x", " ", "\n", "x >= 0", "²", "٣"],
]
VALUES = st.recursive(
    st.sampled_from(
        [
            None,
            True,
            0,
            1,
            -1,
            2.5,
            1e99,
            1e308,
            10**400,
            float("nan"),
            float("inf"),
            "",
            "x",
            "zoh",
            "\ud800",
        ]
    ),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["lower", "upper", "H", "h", "center", "generators", "name"]),
            inner,
            max_size=2,
        )
    ),
    max_leaves=6,
)
FILES = settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])


def mutated(original, data):
    """A copy with one value, anywhere in it, replaced or removed."""
    result = place = copy.deepcopy(original)
    while True:
        key = data.draw(
            st.sampled_from(list(place) if isinstance(place, dict) else range(len(place)))
        )
        if not (
            isinstance(place[key], dict | list) and place[key] and data.draw(st.integers(0, 4))
        ):
            break
        place = place[key]
    if data.draw(st.integers(0, 5)):
        place[key] = data.draw(VALUES)
    else:
        del place[key]
    return result


def spliced(content, data):
    start = data.draw(st.integers(0, len(content)))
    insert = data.draw(
        st.binary(max_size=4) | st.sampled_from([b"[", b'"', b";", b",", b"\n", b"nan"])
    )
    return content[:start] + insert + content[start + data.draw(st.integers(0, 12)) :]


@settings(max_examples=800)
@given(st.lists(st.sampled_from(WORDS), max_size=12).map(" ".join) | st.text(max_size=20))
def test_formulas(text):
    with contextlib.suppress(tubepact.InputError):
        assert (
            tubepact.monitor(text, {"x": [1, 2, 3], "y": [0, 0, 0], "u": [1, 1]}, dt=1).robustness
            is not None
        )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("keys", [{}, {"discretize": "zoh", "dt": 0.1, "negligible": 1e-3}])
@settings(max_examples=300)
@given(st.sampled_from(["time_varying", "platoon3", "quadruple_tank"]), st.data())
def test_problem_documents(keys, name, data):
    with contextlib.suppress(tubepact.InputError):
        assert build(mutated(document(name) | keys, data)).models


@FILES
@given(st.data())
def test_problem_files(tmp_path, data):
    (tmp_path / "p").write_bytes(spliced((CASES / "time_varying.toml").read_bytes(), data))
    with contextlib.suppress(tubepact.InputError):
        assert tubepact.load_problem(tmp_path / "p").names


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(FILES, max_examples=400)
@given(st.data())
def test_result_files(tmp_path, data):
    (tmp_path / "r.json").write_text(json.dumps(mutated(solved("time_varying").to_dict(), data)))
    with contextlib.suppress(tubepact.InputError):
        assert isinstance(tubepact.verify(tmp_path / "r.json").failures, tuple)
    with contextlib.suppress(tubepact.InputError):
        result = tubepact.load_result(tmp_path / "r.json")
        assert str(result)
        assert result.controller("cart").horizon


@FILES
@given(st.data())
def test_checkpoints(data):
    network = build(document("time_varying"))
    content = (ROOT / "tests/formats/checkpoint-1.json").read_bytes()
    version, body = checkpoint.unwrap(content)
    with contextlib.suppress(tubepact.InputError):
        assert checkpoint.unwrap(spliced(content, data)) == (version, body)
    with contextlib.suppress(tubepact.InputError):
        assert checkpoint.decode(mutated(body, data), network)[0].stage


@FILES
@given(st.data())
def test_traces(tmp_path, data):
    (tmp_path / "t.csv").write_bytes(spliced(b"step;time;x\n0;0;1,5\n1;0,5;2\n2;1;-3e2\n", data))
    with contextlib.suppress(tubepact.InputError):
        assert tubepact.monitor("G[0s,1s] x >= 0", tmp_path / "t.csv").robustness is not None


@pytest.mark.filterwarnings("ignore")
@FILES
@given(st.data())
def test_matpower_cases(tmp_path, data):
    (tmp_path / "c.m").write_bytes(spliced((CASES / "five_buses.m").read_bytes(), data))
    with contextlib.suppress(tubepact.InputError):
        assert tubepact.import_matpower(tmp_path / "c.m").names
