"""Texts, and their tokens."""
