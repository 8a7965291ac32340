"""What each column is taken for, how it is written, and which ones follow from others."""
