"""Derivatives of the solution, from one implicit rule on the optimality conditions."""
