"""One subsystem's side of the negotiation. Private: import `tubepact` instead."""

TUBEPACT = True
"""Tells this package from others of the same name."""
