"""The checks behind every status. They see only the caller's own, unscaled problem."""
