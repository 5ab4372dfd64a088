"""The passes for spikes of 0 or 1: rate coding and phase coding."""
