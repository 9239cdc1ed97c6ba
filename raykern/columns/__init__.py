"""Internal: the schema, which turns users' columns into numbers and back."""
