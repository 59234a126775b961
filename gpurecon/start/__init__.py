"""The first image of an iteration, and what is learned from it."""
