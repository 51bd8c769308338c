"""`solve` and `solve_batch`: they check a call, and hand an equation to the core."""
