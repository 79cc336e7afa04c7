import ctypes
import runpy
import shutil
import subprocess
import sys

import numpy as np
import pytest

import tubepact
from tests.helpers import closed_loop, document, scalar, solve, solved

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
STRICT = "-std=c99", "-Wall", "-Wextra", "-Wvla", "-pedantic", "-Werror", "-O2"


def compiled(result, name, folder, stem="unit"):
    header, source = tubepact.export(result, name, folder / f"{stem}.c")
    subprocess.run(
        ["cc", *STRICT, "-fPIC", "-shared", "-nostdlib", source, "-o", folder / f"{stem}.so"],
        check=True,
    )
    library, count = ctypes.CDLL(str(folder / f"{stem}.so")), len(result.controller(name).inputs)
    assert "#include <" not in header.read_text()

    def control(x, t):
        u = (ctypes.c_double * count)()
        if status := library[f"{stem}_control"](t, (ctypes.c_double * len(x))(*x), u):
            raise ValueError(status)
        return np.array(u)

    control.name = ctypes.c_char_p.in_dll(library, f"{stem}_name").value.decode()
    return control


@needs_compiler
@pytest.mark.parametrize(
    "case",
    ["ring20", "hycon2_four_areas", "platoon3", "reach_avoid", "time_varying", "slow/power4"],
)
def test_the_exports_agree_with_the_controller(tmp_path, case):
    """In closed loop, at every tube's corners, and just outside. Early tubes are flat."""
    result, random = solve(case) if "/" in case else solved(case), np.random.default_rng(0)
    name = result.problem.names[0]
    controllers = {other: result.controller(other) for other in result.problem.names}
    ours, in_c = controllers[name], compiled(result, name, tmp_path)
    in_python = runpy.run_path(tubepact.export(result, name, tmp_path / "unit.py")[0])["control"]

    def compared(x, t):
        assert in_c(x, t).tolist() == in_python(x, t).tolist() == ours(x, t).tolist()
        return in_c(x, t)

    for run in range(20):
        trace = closed_loop(
            document(case), ours.horizon, controllers | {name: compared}, random, run % 2
        )
        assert tubepact.monitor(result.problem, trace).robustness >= result.robustness - 1e-9
    for t, section in enumerate(result.state_tube(name)[:-1]):
        for direction in random.normal(size=(20, len(section.center))):
            corner = section.center + section.generators @ np.sign(direction @ section.generators)
            compared(corner, t)
            if ours.gain is not None:  # a linear law refuses only outside the tube's box
                corner = section.center + np.sign(direction) * np.abs(section.generators).sum(
                    axis=1
                )
            for control in (ours, in_c, in_python):
                with pytest.raises(ValueError, match=r"outside its tube|^1$"):
                    control(corner + 1e-5 * direction, t)
    for x, t, status in ((section.center, ours.horizon, "2"), (section.center * np.nan, 0, "1")):
        with pytest.raises(ValueError, match=status):
            in_c(x, t)


@needs_compiler
def test_names_stay_text(tmp_path):
    name = '"; int é */ ??/ \\ {0} $x'
    result = solve(scalar("true", horizon=2, name=name, states=[name]))
    assert compiled(result, name, tmp_path).name == name
    assert (
        runpy.run_path(tubepact.export(result, name, tmp_path / "unit.py")[0])["control"].name
        == name
    )


def test_the_python_module_needs_only_numpy(cli, tmp_path):
    solved("reach_avoid").save(tmp_path / "r.json")
    assert cli("export", "r.json", "--language", "python")[1] == "wrote robot.py\n"
    script = "import sys, robot; robot.control([1, 2, 0, 0], 0); print(*sys.modules)"
    loaded = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, text=True
    ).split()
    assert not {"tubepact", "common", "scipy"} & set(loaded)
