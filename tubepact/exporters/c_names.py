"""The names in an exported header, which come from its file's name."""

import re
import unicodedata
import zlib
from pathlib import Path

from common.errors import InputError

_FUNCTIONS = "name state_names output_names input_names state start step control guard"
_MACROS = "STATES OUTPUTS INPUTS HORIZON PERIOD MEMORY OK OUTSIDE_TUBE BAD_STEP"


def names(header: Path) -> dict[str, str]:
    """The templates' fields. Two files share a prefix only if their letters and digits agree."""
    if re.search(r"""["'\\]|\?\?""", header.name) or not header.name.isprintable():
        raise InputError(f"{header}: C cannot include a file of this name; expected a plainer one")
    letters = unicodedata.normalize("NFKD", header.stem)
    spelled = "".join(c if c.isascii() else _spelled(c) for c in letters)
    prefix, short = _identifier(spelled), _identifier(letters)
    return {
        "prefix": prefix,
        "PREFIX": prefix.upper(),
        "header": header.name,
        "mark": f"{zlib.crc32(header.stem.encode()):#x}",
        "ok": _ok(prefix.upper()),
        "aliases": _aliases(short, prefix) if short != prefix else "",
    }


def _spelled(character: str) -> str:
    """Accents and punctuation are dropped, and anything else is its code point."""
    category = unicodedata.category(character)
    dropped = category[0] in "PZ" or "\u0300" <= character <= "\u036f"
    return "" if dropped else f"u{ord(character):04x}"


def _identifier(text: str) -> str:
    name = re.sub(r"\W+", "_", text.encode("ascii", "ignore").decode()).strip("_")
    return name if name[:1].isalpha() else f"tubepact_{name}".rstrip("_")


def _ok(prefix: str) -> str:
    """POSIX has X_OK, R_OK, W_OK and F_OK, Windows S_OK, and zlib Z_OK: those keep their values."""
    if len(prefix) > 1:
        return f"#define {prefix}_OK 0"
    return (
        f"/* Test for {prefix}_CONTROLLER_OK: a system header may redefine {prefix}_OK. */\n"
        f"#define {prefix}_CONTROLLER_OK 0\n"
        f"#ifndef {prefix}_OK\nenum {{ {prefix}_OK = 0 }};\n#endif"
    )


def _aliases(short: str, prefix: str) -> str:
    """The names without the code points. They are withdrawn once they could mean two things."""
    pairs = {f"{short}_{name}": f"{prefix}_{name}" for name in _FUNCTIONS.split()}
    pairs |= {f"{short}_{name}".upper(): f"{prefix}_{name}".upper() for name in _MACROS.split()}
    if len(short) == 1:
        del pairs[f"{short}_OK".upper()]
    lines = [
        "\n/* Shorter names, as long as no other controller that is included has the same. */",
        f"#if defined {short.upper()}_CONTROLLER_H",
        f"#elif defined {short.upper()}_ALIASES",
        *(f"#undef {name}" for name in pairs),
        f"#else\n#define {short.upper()}_ALIASES",
        *(f"#define {name} {meaning}" for name, meaning in pairs.items()),
        "#endif\n",
    ]
    return "\n".join(lines)
