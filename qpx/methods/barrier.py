from qpx.methods.base import Method


class Barrier(Method):
    name = "barrier"
