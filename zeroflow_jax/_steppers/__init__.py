"""The steppers that run inside diffrax's loop."""
