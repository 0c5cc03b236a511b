"""Equivalent forms of a problem. Each comes with the way back to the caller's terms."""
