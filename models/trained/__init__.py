"""Trained parameters, their files, and the netCDF container of all stored files."""
