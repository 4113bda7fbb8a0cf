"""Geometry and diffraction: pure functions and frozen dataclasses."""
