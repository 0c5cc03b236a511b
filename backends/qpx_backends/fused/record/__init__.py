"""From a stage of a program to a graph of typed operations on one member's arrays."""
