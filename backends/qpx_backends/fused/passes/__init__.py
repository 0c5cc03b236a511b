"""Passes over statements. They look at what each reads and writes, and know no target."""
