"""The user's data as the rows of a fit, from memory, Parquet files or a Ray Dataset."""
