"""Measurements of speed, memory and reliability. Run each with `python -m benchmarks.NAME`."""
