"""The backend registry."""

from qpx_backends import Backend, EagerBackend, get, names, register

__all__ = ["Backend", "EagerBackend", "get", "names", "register"]
