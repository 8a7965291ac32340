"""What the caller knows of the values: `bounds=`, `errors=`, `below=` and `above=`."""
