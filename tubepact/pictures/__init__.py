"""Figures of a result, and the page that gathers them."""

from tubepact.pictures.figures import plot
from tubepact.pictures.page import report

__all__ = ["plot", "report"]
