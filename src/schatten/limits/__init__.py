"""What the caller knows of the values: `bounds=` and `below=`."""
