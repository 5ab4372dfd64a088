"""The noisy quantizer, its gradients and its first step."""
