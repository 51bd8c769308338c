"""The λ-solve: one file per route, one rule to choose, one rule to differentiate."""
