"""Synthetic rows and their latents."""
