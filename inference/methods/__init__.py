"""Methods that work on any program."""
