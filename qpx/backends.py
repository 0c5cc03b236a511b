"""The backend registry, and the number of threads."""

from qpx_backends import Backend, EagerBackend, get, names, register, set_threads

__all__ = ["Backend", "EagerBackend", "get", "names", "register", "set_threads"]
