"""From a graph to the statements of loops.py. Each form of kernel has a file of its own."""
