"""Files, folders and objects that hold named arrays."""
