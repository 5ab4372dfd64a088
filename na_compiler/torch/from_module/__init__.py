"""Preparing a PyTorch model, and exporting it."""
