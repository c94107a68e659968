"""The steps of `separate` and `localize`."""
