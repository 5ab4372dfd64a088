"""Tables, in any format."""
