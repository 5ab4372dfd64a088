"""The passes that every model goes through first."""
