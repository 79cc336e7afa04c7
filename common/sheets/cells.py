"""What a cell of a CSV file looks like: a number, a time, a unit, or the label of a total."""

import re

NUMBER = re.compile(r"[-+−]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
GROUPED = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")
"""A number whose one mark may be a thousands separator."""
_OF_DAY = r"(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?:\s*([ap])\.?m\.?)?"
TIME_OF_DAY = re.compile(rf"{_OF_DAY}(?:\s*[-–]\s*\d\d?:\d\d)?", re.IGNORECASE)
"""One time, or an interval such as `00:00 - 01:00`, which stands for its beginning."""
DATE = re.compile(
    r"([^\W\d]{3,9}\.?,? )?"
    r"(\d{1,4}([-./])\d{1,2}\3\d{1,4}|\d{8}T\d\d|\d\d?[-. ]+[^\W\d]{3,9}[-., ]+\d{2,4}"
    r"|[^\W\d]{3,9}\.? \d\d?,? \d{4})"
)
"""How a date begins. What it means is for a library to say."""
TOTAL = re.compile(
    r"((grand |sub-?)?totals?|sums?|summe|gesamt|mean|average|avg|median|Σ)\b.*", re.IGNORECASE
)
STATISTIC = re.compile(r"(min(imum)?|max(imum)?|count|std|stdev)[.:]?", re.IGNORECASE)
"""These label a row of a summary too, but may as well be the name of a mode."""
_MISSING = re.compile(r"n/?a|n\.a\.|null|none|missing|[-–?]+|#[A-Z/0]+[!?]?", re.IGNORECASE)
_UNIT = re.compile(
    r"[\[(].*[\])]|[-–1%]|((°|º|deg)?[CFK]|°|deg|degrees|rad|rpm|p\.?u\.?|min|sec|ppm|[€$£]|EUR|USD|GBP"
    r"|[µumckMG]?(s|h|m|g|l|L|N|Nm|W|Wh|J|V|A|Hz|Pa|bar|var|VA)|[-/*·^ ²³23])+"
)


def is_time(cell: str) -> bool:
    return bool(TIME_OF_DAY.fullmatch(cell) or DATE.match(cell))


def is_number(cell: str) -> bool:
    """Whether it is meant as one. It need not be finite."""
    return bool(NUMBER.fullmatch(cell)) or cell.lower() in ("nan", "inf", "-inf")


def are_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    worded = any(not NUMBER.fullmatch(cell) and cell not in "-–" for cell in filled)
    return worded and all(_UNIT.fullmatch(cell) for cell in filled)


def is_data(cells: list[str]) -> bool:
    """Whether a row holds a number or a time, or only marks that its values are missing."""
    if any(is_number(cell) or is_time(cell) for cell in cells):
        return True
    return all(_MISSING.fullmatch(cell) for cell in cells if cell)
