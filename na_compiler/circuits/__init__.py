"""The circuit: a compiled network as populations of neurons and the projections between them."""
