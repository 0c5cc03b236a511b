"""Kernels on a CPU: their source, the compiler, the threads and the launch."""
