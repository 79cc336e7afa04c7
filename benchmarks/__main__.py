"""Run the benchmarks, print their tables, and renew those in `docs/performance.md`."""

import argparse
import compileall
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

from common.command import single_threaded

Sections = dict[str, str]


def _listed(rows: list[dict[str, object]]) -> str:
    from benchmarks.page import table

    return table([key.replace("_", " ") for key in rows[0]], [list(row.values()) for row in rows])


def _parts(
    folder: Path, docs: Path, quick: bool, seeds: int | None
) -> dict[str, Callable[[], Sections]]:
    """Each gives its tables by name."""
    from benchmarks import (
        ablation,
        awkward,
        between_steps,
        editing,
        engine,
        grids,
        guards,
        hard,
        mixed,
        reach,
        real,
        release,
        scale,
        search_laws,
        speed,
        strong,
    )
    from benchmarks.page import machine

    def count(usual: int) -> int:
        return 1 if quick else seeds or usual

    sizes, figure = speed.QUICK if quick else speed.Sizes(), docs / "figures/scaling.png"
    cases = ["case9"] if quick else ["case39", "case118", "case1354pegase"]
    return {
        "plants": lambda: {"plants": reach.cases(folder, quick)},
        "real": lambda: {"real": real.cases(quick)},
        "mixes": lambda: {"mixes": real.seeded(count(70)), "gains": real.heuristics(quick)},
        "engine": lambda: {"engine": engine.measure(folder, quick), "machine": machine()},
        "backends": lambda: {"largest": engine.backends(folder, quick) + "\n\n" + machine()},
        "strong": lambda: {"strong": strong.cases(folder, quick)},
        "springs": lambda: {"springs": strong.seeded(count(200))},
        "wired": lambda: {"wired": strong.growth(folder, quick)},
        "between": lambda: {"between": between_steps.measure(folder, quick)},
        "guards": lambda: guards.measure(folder, quick),
        "hostile": lambda: {"hostile": guards.seeded(count(200))} if shutil.which("cc") else {},
        "mixed": lambda: {"mixed": mixed.measure(count(1000))},
        "laws": lambda: {"laws": search_laws.measure(count(200))},
        "scaling": lambda: {"scaling": speed.scaling(folder, figure, sizes)},
        "speed": lambda: speed.measure(folder, sizes),
        "scale": lambda: scale.measure(folder, quick),
        "model": lambda: scale.model(folder, scale.QUICK if quick else scale.Sizes()),
        "plugging": lambda: {"plugging": editing.plugging(folder, quick)},
        "tolerances": lambda: {"tolerances": editing.tolerances(quick)},
        "grids": lambda: {"grids": _listed(list(map(grids.measure, cases)))},
        "hard": lambda: {"hard": _listed([hard.measure(count(200))])},
        "awkward": lambda: {"awkward": _listed([awkward.measure(count(1000))])},
        "ablation": lambda: {"ablation": ablation.measure(quick)},
        "release": lambda: {"release": release.measure(folder, quick, count(3))},
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", action="append", metavar="PART", help="run this part alone")
    parser.add_argument("--seeds", type=int, help="how many problems the seeded parts take")
    parser.add_argument(
        "--quick", action="store_true", help="tiny sizes, to show that it runs; writes nothing"
    )
    arguments = parser.parse_args()
    single_threaded()
    os.environ["RAY_ADDRESS"] = "local"
    from benchmarks.page import fill
    from benchmarks.processes import ROOT

    for package in ("common", "agents", "coordinator"):  # as an installed copy is
        compileall.compile_dir(ROOT / package, quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        docs = (
            shutil.copytree(ROOT / "docs", Path(scratch, "docs"))
            if arguments.quick
            else ROOT / "docs"
        )
        parts = _parts(Path(scratch), docs, arguments.quick, arguments.seeds)
        if not parts.keys() >= set(arguments.only or ()):
            parser.error(f"--only: expected one of {', '.join(parts)}")
        for part in arguments.only or parts:
            sections = parts[part]()
            fill(docs / "performance.md", sections)
            print(f"{part}: ran" if arguments.quick else "\n\n".join(sections.values()), flush=True)


if __name__ == "__main__":
    main()
