"""The differential equations: what a flow becomes once it is checked against its start."""
