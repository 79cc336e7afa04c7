"""Writing a result in the form that its name asks for."""

from common.files import PathLike, write_whole
from common.results import record


def save(path: PathLike, heading: record.Heading, answer: record.Answer) -> None:
    write_whole(path, record.encode(heading, answer))
