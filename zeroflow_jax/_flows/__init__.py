"""One small class per vector field."""
