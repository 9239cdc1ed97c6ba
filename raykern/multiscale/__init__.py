"""Internal: the model, its Coordinator and Worker, and its fit, queries and updates."""
