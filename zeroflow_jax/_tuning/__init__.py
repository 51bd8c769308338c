"""The parts of `tune`: scoring a D, choosing starts, descending, and the search that joins them."""
