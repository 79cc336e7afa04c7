"""`python -m tubepact` is the `tubepact` command."""

from tubepact.cli import script

script()
