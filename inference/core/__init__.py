"""Programs, their posteriors as functions, and the hooks that families register with."""
