"""The parts of a sweep: its members, and the folder that holds them."""
