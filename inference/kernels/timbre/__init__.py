"""`Timbre`: its closed-form posterior, and the classifier that uses it."""
