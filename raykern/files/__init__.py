"""Internal: paths and URIs, and the readers and writers of users' formats."""
