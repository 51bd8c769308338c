"""Resumable sweeps over random problems. A *member* is one problem, and has one row of results."""
