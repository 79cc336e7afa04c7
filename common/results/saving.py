"""Writing a result in the form that its name asks for."""

from pathlib import Path

from common.files import PathLike, write_whole
from common.results import indexed, record


def wants_index(path: PathLike) -> bool:
    return Path(path).suffix.lower() in indexed.SUFFIXES


def save(path: PathLike, heading: record.Heading, answer: record.Answer) -> None:
    if wants_index(path):
        head, problem = record.head_of(heading, answer), b"".join(heading.problem())
        indexed.write(path, head, problem, answer.entries, overflows=answer.overflows)
    else:
        write_whole(path, record.encode(heading, answer))
