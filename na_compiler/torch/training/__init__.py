"""The training loop, and what it keeps and says."""
