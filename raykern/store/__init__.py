"""Internal: the model folder, with its manifest, arrays and atomic writes."""
