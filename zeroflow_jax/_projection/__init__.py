"""The λ-solve: one file per route, one rule to choose, and one to differentiate."""
