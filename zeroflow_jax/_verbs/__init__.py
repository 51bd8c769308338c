"""What users call: one file for each verb."""
