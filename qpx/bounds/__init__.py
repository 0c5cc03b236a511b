"""Bounds on the distance to the solution."""
