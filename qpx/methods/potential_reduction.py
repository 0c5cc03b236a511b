from qpx.methods.base import Method


class PotentialReduction(Method):
    name = "potential-reduction"
