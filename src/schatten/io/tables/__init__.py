"""Tables in and out: CSV and its kin, workbooks, Parquet, and lists of entries."""
