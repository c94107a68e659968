"""What programs share: the base class, priors and small transforms."""
