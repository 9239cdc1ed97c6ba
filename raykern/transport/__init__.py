"""Internal: matchings at every scale, latents, and transition matrices."""
