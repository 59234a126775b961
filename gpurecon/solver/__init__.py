"""What every iterative method stands on: the problem, its data term, and the loop."""
