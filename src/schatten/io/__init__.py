"""Files in and out. Import the module that you need: each brings its own libraries."""
