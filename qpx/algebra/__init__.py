"""The form that methods work on. Only this folder knows how a matrix is stored."""
