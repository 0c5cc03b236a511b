"""Kernels on a CUDA device: their source and the launch."""
