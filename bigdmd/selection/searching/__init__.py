"""The search for a candidate, and what may then change the winner: refinement, its ridge, and its hold."""
