"""Filtered back-projection: a method of its own, and the first image of the others."""
