"""The papers' experiments, and the test material that they use."""
