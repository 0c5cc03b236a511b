from qpx.methods.base import Method


class FixedPoint(Method):
    name = "fixed-point"
