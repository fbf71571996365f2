"""Merit and feasibility."""
