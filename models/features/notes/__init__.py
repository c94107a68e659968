"""From a recording to its notes: when each begins, whether it sounds, and what is measured of it."""
