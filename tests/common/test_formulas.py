import re

import numpy as np
import pytest

from common.problem.build import build
from common.stl.tree import unrolled_size
from tubepact import InputError, monitor


@pytest.mark.parametrize(
    ("formula", "trace", "expected"),
    [
        ("(p >= 0) U[1,2] (q >= 0)", {"p": [-1, 2, 1], "q": [-5, 3, -5]}, -1),
        ("(p >= 0) U[1,2] (q >= 0)", {"p": [1, 3, -2], "q": [-5, -5, 4]}, -2),
        ("a - b + c >= 0", {"a": [5], "b": [2], "c": [1]}, 4),
        ("-x >= 0", {"x": [1]}, -1),
        ("x >= - 2", {"x": [1]}, 3),
        ("x-1>=0", {"x": [1]}, 0),
        ("x/2 >= 0", {"x": [1]}, 0.5),
        ("2*x - y/4 <= -z + 1e-3", {"x": [1], "y": [4], "z": [-3]}, 2.001),
        ("2*(x - 1)*3 >= 8/2/2", {"x": [2]}, 4),
        ("0.14 <= x <= 0.26", {"x": [0.25]}, 0.01),
        ("abs(x - y) <= 1", {"x": [1], "y": [1.25]}, 0.75),
        ("abs(x) + 2*abs(abs(y) - 1) >= 1", {"x": [-1], "y": [-3]}, 4),
        ("x == 0", {"x": [-2]}, -2),
        ("x != 0", {"x": [-2]}, 2),
        ("G[0s,4s] (x >= 0)", {"x": [5, 4, 3, 2]}, 3),
        ("G[0,2000ms] (x >= 0)", {"x": [5, 4, 3, 2]}, 4),
        ("G (x >= 0)", {"x": [5, 4, 3, 2]}, 2),
        ("G F[0,1] x >= 0", {"x": [5, -4, 3, -2]}, 3),
        ("F[1,2] G x >= 0", {"x": [-5, -4, 3, 2]}, 2),
        ("G (u >= 0) and G (x >= 0)", {"x": [5, 4, 3], "u": [7, 6]}, 3),
        ("x >= 0 U y >= 0", {"x": [3, 2, -1], "y": [-1, 1, 5]}, 1),
        ("always[0:1] x ≥ 0 ∧ ¬ eventually[0:1] x ≤ -1", {"x": [2, 3]}, 2),
        ("!(x > 1) && ~(x < -3) || false", {"x": [0]}, 1),
        ("x >= 1 or x >= 2 and x >= 3", {"x": [2]}, 1),
        ("x >= 1 -> x >= 3 -> x >= 9", {"x": [0]}, 3),
        ("not x >= 1 until[0,0] x >= -1", {"x": [-0.5]}, 0.5),
        ("F >= 0 and G[0,0] G <= U", {"F": [3], "G": [1], "U": [2]}, 1),
        ("`my area`.`x 1` >= 0 and é >= 0", {"my area.x 1": [2], "e\u0301": [1]}, 1),
        ("true", {"x": [0]}, np.inf),
    ],
)
def test_robustness(formula, trace, expected):
    arrays = {name: np.array(series, float) for name, series in trace.items()}
    for _ in range(2):
        assert monitor(formula, arrays, dt=2).robustness == pytest.approx(expected)
    assert {name: series.tolist() for name, series in arrays.items()} == trace


@pytest.mark.parametrize(
    ("formula", "satisfied"),
    [
        ("(x >= 1) -> (y >= 0)", False),
        ("x >= 1", True),
        ("x > 1", False),
        ("not x > 1", True),
        ("x == 1", True),
    ],
)
def test_boolean_semantics_decide_at_zero(formula, satisfied):
    score = monitor(formula, {"x": [1], "y": [-4]})
    assert (score.robustness, score.satisfied) == (0, satisfied)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("G[7,9] (x >= 10)", "needs 10 samples, and the trace has 6"),
        ("G[0s,3s] (x >= 0)", "column 2: 3s is not a whole multiple of dt"),
        ("F[3,1] (x >= 0)", "column 2: the window [3,1] starts after it ends"),
        ("F[0,1.5] (x >= 0)", "steps or seconds"),
        ("F[0,15e-1] (x >= 0)", "not a whole number of steps"),
        ("F[-1,1] (x >= 0)", "column 2: expected a window"),
        ("x >= 0 x >= 0", "column 8: unexpected 'x'"),
        ("x * x >= 0", "column 3: a product of signals is not linear"),
        ("1 / x >= 0", "column 3: a division by a signal"),
        ("x / 0 >= 0", "column 3: division by zero"),
        ("xx >= 0", "column 1: the trace has no column 'xx'; did you mean 'x'?"),
        ("(x >= 0", "column 8: the formula ends early; expected ')'"),
        ("x = 0", "column 3: unexpected '='; equality is =="),
        ("x + 1", "expected a formula"),
        ("x >= 0 and\n  x >= 1e999", "line 2, column 5: a number in this comparison is too large"),
        ("loop", "'loop' is defined in terms of itself"),
        ("bad >= 0", "trace, 'bad': expected finite numbers, found NaN at entry 2"),
        ("(" * 5000 + "x >= 0" + ")" * 5000, "limit on formula nesting"),
        ("not " * 5000 + "x >= 0", "limit on formula nesting"),
        (" + ".join(["abs(x)"] * 40) + " >= 0", "limit on abs() terms"),
    ],
    ids=lambda value: value[:20],
)
def test_errors_point_at_the_place(formula, message):
    with pytest.raises(InputError, match=re.escape(message)):
        monitor(formula, {"x": [1] * 6, "bad": [0, np.nan] * 3}, dt=2, define={"loop": "not loop"})


def random_formula(random, depth):
    """The same formula in our language and, fully parenthesized, in RTAMT's."""
    if depth == 0:
        a, b = random.choice(list("xyz"), 2, replace=False)
        weight, bound, relation = (
            random.integers(1, 4),
            random.integers(0, 3),
            random.choice([">=", "<="]),
        )
        return (
            f"{weight}*{a} - {b} {relation} {bound}",
            f"((({weight} * {a}) - {b}) {relation} {bound})",
        )
    (p, P), (q, Q) = (random_formula(random, int(random.integers(depth))) for _ in range(2))
    a = int(random.integers(3))
    b = a + int(random.integers(3))
    return [
        (f"not ({p})", f"(not {P})"),
        (f"({p}) and ({q})", f"({P} and {Q})"),
        (f"({p}) or ({q})", f"({P} or {Q})"),
        (f"({p}) -> ({q})", f"({P} implies {Q})"),
        (f"G[{a},{b}] ({p})", f"(always[{a}:{b}] {P})"),
        (f"F[{a},{b}] ({p})", f"(eventually[{a}:{b}] {P})"),
        (f"({p}) U[{a},{b}] ({q})", f"({P} until[{a}:{b}] ({P} and {Q}))"),
    ][random.integers(7)]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_robustness_agrees_with_rtamt():
    rtamt = pytest.importorskip("rtamt")
    random = np.random.default_rng(1)
    for _ in range(150):
        ours, theirs = random_formula(random, 4)
        trace = {name: random.normal(size=18).tolist() for name in "xyz"}
        oracle = rtamt.StlDiscreteTimeOfflineSpecification()
        for name in trace:
            oracle.declare_var(name, "float")
        oracle.spec = theirs
        oracle.parse()
        expected = oracle.evaluate({"time": list(range(18))} | trace)[0][1]
        assert monitor(ours, trace).robustness == pytest.approx(expected), ours


def test_the_unrolled_graph_agrees_with_the_monitor_and_selects_what_suffices():
    random = np.random.default_rng(2)
    for _ in range(200):
        text = random_formula(random, 4)[0]
        text = re.sub(r"\[0,\d]", "", text)  # some operators reach to the end
        entry = {
            "name": "a",
            "states": list("xyz"),
            "A": np.eye(3).tolist(),
            "x0": [0, 0, 0],
            "spec": text,
        }
        formula = build({"horizon": 17, "subsystem": [entry]}).models[0].formula
        tree, signals = formula.tree, random.normal(size=(3, 18))
        leaves = (formula.matrix @ signals + formula.constant[:, None])[tree.atom, tree.step]
        values = tree.evaluate(leaves)
        assert values[-1] == pytest.approx(
            monitor(text, dict(zip("xyz", signals, strict=True))).robustness
        )
        assert leaves[list(tree.select(values))].min() == values[-1]
        assert sum(len(below) for _, below in tree.gates) <= unrolled_size(formula.root, 17)
