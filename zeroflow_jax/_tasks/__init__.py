"""What users do with flows: diagonalize, batch, tune, design and sweep."""
