"""`Timbre`: its closed-form posterior, and the classifier that uses it."""

from .chords import chord_posterior, one_each, presence
from .fits import require_own_likelihood

__all__ = ["chord_posterior", "one_each", "presence", "require_own_likelihood"]
