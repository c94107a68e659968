"""From the bytes of a file to its samples, a block at a time, or to its text."""
