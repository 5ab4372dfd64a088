"""Whether a network fits a neuromorphic chip. See docs/hardware.md."""
