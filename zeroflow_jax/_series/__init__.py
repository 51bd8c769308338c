"""Taylor coefficients, one order at a time: of a JAX function, and of a recurrence."""
