"""The passes that change nothing, and refuse or warn."""
