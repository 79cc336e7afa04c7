import json
import re
import tomllib

import numpy as np
import pytest

import tubepact
from common import limits
from common.problem import examples
from common.problem.build import build
from common.problem.file import to_toml
from common.sets import Zonotope, facets
from tests.helpers import CASES, box, document, scalar

TEXT = (CASES / "time_varying.toml").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("A = [[0.8]]", "A = [[0.8, 1]]", "subsystem 'brake', A: expected a 1 x 1 matrix"),
        ("A = [[0.8]]", "A = [[nan]]", "subsystem 'brake', A: expected finite numbers, found NaN"),
        (
            "A = [[0.8]]",
            "A = [['0.8']]",
            "subsystem 'brake', A: expected a 1 x 1 matrix, found '0.8'",
        ),
        ("A = [[0.8]]", "A = [[true]]", "found True"),
        ("A = [[0.8]]", "", "subsystem 'brake': 'A' is missing"),
        ("A = [[0.8]]", "A = [[0.8]]\na = [[1]]", "'A' is given twice"),
        ("B = [[0.1], [0.5]]", "B = [[0.1], [0.5, 1]]", "rows of unequal lengths"),
        ("x0 = [0.2]", "x0 = [0.2, 0]", "subsystem 'brake', x0: expected a list of 1 number"),
        ("x0 = [0.2]", "", "expected either 'x0' or 'initial_set'"),
        (
            "x0 = [0.2]",
            "initial_set = { H = [[1.0]], h = [1.0] }",
            "initial_set: the set is unbounded",
        ),
        ("x0 = [0.2]", "x0 = [0.2]\nB = [[1.0]]", "subsystem 'brake', B: there are no inputs"),
        ("x0 = [0.2]", "x0 = [0.2]\nQ = [[-1.0]]", "Q: expected a positive semidefinite matrix"),
        (
            "x0 = [0.2]",
            "x0 = [0.2]\nstate_sett = 1",
            "unknown key 'state_sett'; did you mean 'state_set'?",
        ),
        ("upper = [0.01]", "upper = [inf]", "'brake', disturbance_set: the set is unbounded"),
        ("upper = [0.01]", "upper = [-1]", "'brake', disturbance_set: the set is empty"),
        (
            "h = [3.0, 3.0, 3.0, 3.0]",
            "h = [-3.0, 3.0, 3.0, -3.0]",
            "'cart', state_set: the set is empty",
        ),
        (
            "horizon = 6",
            "horizon = 5",
            "horizon: 5 is too short; expected at least 6 for subsystem",
        ),
        ("horizon = 6", "horizon = 7", "a list of 7 with one for each step"),
        (
            "horizon = 6",
            "horizon = 6\nobjective = 'cost'",
            "expected some subsystem to give a Q, an R or a price",
        ),
        ("horizon = 6", "horizon = 6\nspec = 'p >= 0'", "name its subsystem, as in cart.p"),
        (
            "horizon = 6",
            "horizon = 6\nspec = 'car.p >= 0'",
            "unknown subsystem 'car'; did you mean 'cart'?",
        ),
        ("format = 1", "format = 2", "reads format 1, not 2"),
        ("heat >= 0.9", "heet >= 0.9", "subsystem 'brake', spec, column 13: unknown signal 'heet'"),
        ("heat >= 0.9", "heat*heat >= 0.9", "column 17: a product of signals is not linear"),
        (
            'to = "brake"',
            'to = "break"',
            "coupling 1, to: unknown subsystem 'break'; did you mean 'brake'?",
        ),
        ('to = "brake"', 'to = "cart"', "coupled to itself"),
        ('name = "brake"', 'name = "cart"', "used twice"),
        (
            "A = [[0.0], [-0.1]]",
            "A = [[0.0]]",
            "coupling to 'cart' from 'brake', A: expected a 2 x 1 matrix",
        ),
        ("horizon = 6", "horizon = ", "not valid TOML"),
        ("horizon = 6", "horizon = 1000000000", "past the limit on horizon"),
        ("G[0,6] not", "G[0,99999] not", "past the limit on horizon"),
    ],
)
def test_bad_input_exits_2_and_leaves_the_result_alone(cli, tmp_path, old, new, message):
    assert old in TEXT
    (tmp_path / "p.toml").write_text(TEXT.replace(old, new))
    (tmp_path / "r.json").write_text("an earlier result")
    code, out, err = cli("run", "p.toml", "--out", "r.json")
    assert (code, out) == (2, "")
    assert message in err
    assert (tmp_path / "r.json").read_text() == "an earlier result"


def test_limits_are_refused_by_name(cli, tmp_path):
    with (tmp_path / "big.toml").open("wb") as file:
        file.truncate(limits.FILE_BYTES.most + 1)
    assert "limit on file size" in cli("run", "big.toml")[2]
    assert "limit on subsystems" in cli("run", "--ring", 10**9)[2]
    with pytest.raises(tubepact.InputError, match="limit on unrolled formula size"):
        build(scalar("G[0,4000] F[0,4000] x >= 0"))
    with pytest.raises(tubepact.InputError, match="limit on states and inputs"):
        build(scalar("x >= 0", states=[f"x{k}" for k in range(5000)]))


def test_doubling_definitions_stay_small():
    define = {"d0": "x >= 0"} | {f"d{k + 1}": f"d{k} and not not d{k}" for k in range(20)}
    assert len(build(scalar("d20", horizon=1) | {"define": define}).models[0].formula.atoms) == 1


def shouted(text):
    return re.sub(
        r"\b(horizon|states|x0|lower|center|subsystem|to|spec)\b", lambda m: m[0].upper(), text
    )


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        ("# café\n" + TEXT).encode("cp1252"),
        shouted(TEXT).replace("\nA =", "\na =").encode(),
        json.dumps(tomllib.loads(TEXT)).encode("utf-16"),
    ],
    ids=["bom", "crlf", "utf-16", "utf-16 without a mark", "windows", "case", "json"],
)
def test_files_as_people_save_them(tmp_path, content):
    (tmp_path / "problem").write_bytes(content)
    assert tubepact.load_problem(tmp_path / "problem").to_dict() == document("time_varying")


@pytest.mark.parametrize("suffix", [".toml", ".json"])
def test_saving_keeps_infinite_bounds_and_odd_names(tmp_path, suffix):
    given = scalar(
        "G[0,2] x >= -1", name='Zürich "1"\\', state_set={"lower": [-np.inf], "upper": [2.0]}
    )
    path = tmp_path / f"p{suffix}"
    tubepact.Problem.from_dict(given).save(path)
    loaded = tubepact.load_problem(path)
    assert loaded.names == ('Zürich "1"\\',)
    assert loaded._network.models[0].limits.bound[0].tolist() == [2.0, 1.0, 1.0]


def test_a_json_key_given_twice_is_refused(tmp_path):
    (tmp_path / "p.json").write_text('{"horizon": 1, "horizon": 2}')
    with pytest.raises(tubepact.InputError, match="'horizon' is given twice"):
        tubepact.load_problem(tmp_path / "p.json")


def test_a_subsystem_overrides_its_defaults():
    given = document("ring20")
    given["subsystem"][0] |= {"inputs": [], "initial_set": box(0.1, 0.0)}
    first, second = build(given).models[:2]
    assert (first.dynamics.shape, first.start.radius.tolist()) == ((1, 2, 2), [0.1, 0])
    assert (second.dynamics.shape, second.start.radius.tolist()) == ((1, 2, 3), [0, 0])


def test_the_built_in_ring_is_the_papers():
    built = build(tomllib.loads(to_toml(examples.ring(20))))
    for ours, printed in zip(built.models, build(document("ring20")).models, strict=True):
        assert sorted(ours.sources) == sorted(printed.sources)
        for key in ("dynamics", "inflow", "noise_generators"):
            assert getattr(ours, key) == pytest.approx(getattr(printed, key))


def inside(polytope, points):
    return bool((polytope.H @ np.transpose(points) <= polytope.h[:, None] + 1e-12).all())


def test_a_flat_zonotope_holds_no_box():
    segment = facets(Zonotope(np.zeros(2), np.array([[1.0], [0.0]])))[0]
    assert inside(segment, [[0.5, 0]])
    assert not inside(segment, [[0.5, 0.1]])
    slanted = facets(Zonotope(np.zeros(2), np.array([[1.0], [2.0]])))[0]
    assert inside(slanted, [[0.5, 1]])
    assert not inside(slanted, [[0.5, 0.9]])
    assert not inside(slanted, [[1.1, 2.2]])


def test_a_zero_generator_is_harmless():
    assert facets(Zonotope(np.zeros(2), np.array([[1.0, 0, 0], [0, 0, 2]])))[0].h.tolist() == [
        1,
        2,
        1,
        2,
    ]


@pytest.mark.parametrize(("n", "count", "exact"), [(2, 4, True), (3, 5, True), (5, 16, False)])
def test_facets_never_leave_the_zonotope(n, count, exact):
    from common.problem.polytopes import extreme_points

    random = np.random.default_rng(n)
    zonotope = Zonotope(random.normal(size=n), random.normal(size=(n, count)))
    polytope, claimed = facets(zonotope)
    assert claimed == exact
    for direction in random.normal(size=(20, n)):
        support = direction @ zonotope.center + np.abs(direction @ zonotope.generators).sum()
        reached = direction @ extreme_points(polytope, [direction])[0]
        assert reached == pytest.approx(support) if exact else reached <= support + 1e-9


def test_a_polytope_is_enclosed_and_the_user_is_told():
    triangle = {"H": [[-1, 0], [0, -1], [1, 1]], "h": [0, 0, 1]}
    diamond = {"H": [[1, 1], [1, -1], [-1, 1], [-1, -1]], "h": [1, 1, 1, 1]}
    entry = {"name": "a", "states": ["p", "q"], "A": [[1, 0], [0, 1]], "initial_set": diamond}
    network = build({"horizon": 1, "subsystem": [entry | {"disturbance_set": triangle}]})
    assert abs(np.linalg.det(network.models[0].start.generators)) == pytest.approx(0.5)
    assert network.notes == (
        "subsystem 'a', disturbance_set: the polytope is enlarged to a parallelotope around it",
    )


def test_an_exponential_in_its_own_process_is_the_same(monkeypatch):
    from common.problem import exponential

    matrices = np.random.default_rng(0).normal(size=(2, 5, 5))
    here = exponential.exponential(matrices)
    monkeypatch.setattr(exponential, "_QUICK", 0)
    monkeypatch.setattr(exponential, "expm", None)
    assert (exponential.exponential(matrices) == here).all()
