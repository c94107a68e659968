"""What a fit gives back, and its export to ArviZ and to files."""
