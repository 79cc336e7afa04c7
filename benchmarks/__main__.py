"""Run the benchmarks, and write their tables and plots into `docs/performance.md`."""

import argparse
import compileall
import os
import shutil
import tempfile
from pathlib import Path

from common.command import single_threaded

PARTS = (
    "plants",
    "seeded",
    "real",
    "plugging",
    "tolerances",
    "speed",
    "scale",
    "model",
    "grids",
    "hard",
    "awkward",
    "ablation",
    "release",
    "soak",
)


def _sections(part: str, folder: Path, docs: Path, quick: bool) -> dict[str, str]:
    from benchmarks import (
        ablation,
        awkward,
        editing,
        grids,
        hard,
        reach,
        real,
        release,
        scale,
        soak,
        speed,
    )
    from benchmarks.page import machine, table

    if part == "speed":
        sizes = speed.QUICK if quick else speed.Sizes()
        return speed.measure(folder, docs / "figures/scaling.png", sizes) | {"machine": machine()}
    if part == "scale":
        return scale.measure(folder, quick)
    if part == "model":
        return scale.model(folder, scale.QUICK if quick else scale.Sizes())
    if part == "plants":
        return {part: reach.cases(folder, quick)}
    if part == "seeded":
        return {part: reach.seeded(1 if quick else 200)}
    if part == "real":
        mixes, large = real.seeded(1 if quick else 70), real.large(folder, quick)
        return {
            part: real.cases(quick),
            "mixes": mixes,
            "large": large,
            "gains": real.heuristics(quick),
        }
    if part == "plugging":
        return {part: editing.plugging(folder, quick)}
    if part == "tolerances":
        return {part: editing.tolerances(quick)}
    if part == "ablation":
        return {part: ablation.measure(quick)}
    if part == "release":
        return {part: release.measure(folder, quick)}
    if part == "grids":
        rows = [
            grids.measure(case)
            for case in (["case9"] if quick else ["case39", "case118", "case1354pegase"])
        ]
    elif part == "hard":
        rows = [hard.measure(1 if quick else 200)]
    elif part == "awkward":
        rows = [awkward.measure(4 if quick else 1000)]
    else:
        rows = [soak.measure(folder, *((2, 200) if quick else (50, 600)))]
    return {
        part: table(
            [key.replace("_", " ") for key in rows[0]], [list(row.values()) for row in rows]
        )
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="run this part alone")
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
        for part in arguments.only or PARTS:
            sections = _sections(part, Path(scratch), docs, arguments.quick)
            fill(docs / "performance.md", sections)
            print(f"{part}: ran" if arguments.quick else "\n\n".join(sections.values()), flush=True)


if __name__ == "__main__":
    main()
