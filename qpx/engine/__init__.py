"""From options to a program of stages, and the one loop that runs a method."""
