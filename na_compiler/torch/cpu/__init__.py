"""Faster loops for training on a CPU."""
