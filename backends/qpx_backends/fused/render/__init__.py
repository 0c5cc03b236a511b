"""The only code that writes C or CUDA."""
