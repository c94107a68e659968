"""The tables that benchmarks/timings.py measures. Each is a function from a folder of recordings to rows."""
