"""What a run costs: the operations that it takes, and their price on some hardware."""
