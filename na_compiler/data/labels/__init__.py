"""Labels, and the classes that they stand for."""
