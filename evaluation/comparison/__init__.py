"""Ranking models by prediction, and holding methods against each other."""
