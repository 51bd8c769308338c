"""`tune`: the D that it may choose from, their loss, descents, and the race between those."""
