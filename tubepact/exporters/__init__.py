"""One subsystem's controller, as source code that runs without tubepact."""

from pathlib import Path
from typing import Literal

from common.errors import InputError
from common.files import PathLike, check_ours, check_writable, protecting_inputs, write_whole
from common.problem import values
from common.results import indexed
from common.results.single import Single, read_single
from tubepact.exporters import c, python
from tubepact.result import Result, as_result, verify

MARK = b"ritten by tubepact"
"""It is in every file that is exported."""
_SUFFIXES = {".c": "c", ".py": "python"}


def export(
    result: Result | PathLike,
    subsystem: str,
    path: PathLike,
    *,
    language: Literal["c", "python"] | None = None,
) -> list[Path]:
    """Write a subsystem's controller, after verifying the result. Returns the files written.

    Of an indexed file, only this subsystem is read, and checked against its neighbours' contracts.

    `NAME.c` is C99, with `NAME.h` beside it; its function is `NAME_step`, and without a memory
    also `NAME_control`. `NAME.py` is a module that needs only numpy; its controller is `control`.
    The language follows the name unless given.
    """
    with protecting_inputs():
        return written(checked(result, subsystem), path, language)


def checked(result: Result | PathLike, subsystem: str) -> Single:
    if not isinstance(result, Result) and indexed.is_indexed(result):
        with indexed.opened(result) as opened:
            if single := read_single(opened, values.text(subsystem, "subsystem")):
                return single
    result = as_result(result)
    k = result._find(subsystem)
    result._stored_tube(k)
    if failures := verify(result).failures:
        raise InputError(f"the result does not verify, so nothing is exported: {failures[0]}")
    assert result.robustness is not None
    return Single(result._law(k), result.status, result.robustness)


def written(single: Single, path: PathLike, language: str | None) -> list[Path]:
    target, law, model = Path(path), single.law, single.law.model
    chosen = language or _SUFFIXES.get(target.suffix.lower())
    if chosen is None:
        raise InputError(f"{path}: expected a name that ends in .c or .py, or a language")
    if not model.inputs:
        raise InputError(f"subsystem '{model.name}' has no inputs, and so no controller")
    claim = f"Status {single.status}; guaranteed robustness {single.robustness!r}."
    if values.choice(chosen, "language", _SUFFIXES.values()) == "python":
        files = {target: python.module(law, claim)}
    else:
        if target.suffix.lower() == ".h":
            raise InputError(
                f"{path}: expected the source's name, {target.stem}.c; the header goes beside it"
            )
        header = target.with_suffix(".h")
        check_ours(header, MARK, "move it, or export under another name")
        files = dict(zip((header, target), c.sources(law, claim, header), strict=True))
    for file in files:
        check_writable(file)
    for file, text in files.items():
        write_whole(file, text)
    return list(files)
