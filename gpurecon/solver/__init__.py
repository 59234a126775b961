"""What the methods share: the loop, the data term, subsets, priors, the start, and choosing settings."""
