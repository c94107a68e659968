"""The `audiobayes` command: argument parsing and printing only."""

from .parser import main

__all__ = ["main"]
