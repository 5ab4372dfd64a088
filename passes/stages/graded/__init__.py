"""The passes for graded spikes."""
