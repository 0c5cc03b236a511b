from qpx.methods.base import Method


class Ellipsoid(Method):
    name = "ellipsoid"
