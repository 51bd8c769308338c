"""What a run returns: its status, its monitors and the `Solution` that holds them."""
