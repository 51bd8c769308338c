"""The parts of a sweep: its members, their shares, and the folder that holds their rows."""
