"""The machinery of batches: schedules, devices and memory."""
