"""Fitting a stack's geometry and atoms to measurements."""
