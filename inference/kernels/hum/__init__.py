"""Narrow lines: the posterior of `Hum`, and the search for the lines of a recording."""

from .lines import Line, find_lines, sum_of_lines

__all__ = ["Line", "find_lines", "sum_of_lines"]
