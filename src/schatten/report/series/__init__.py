"""The report on time series. Importing this loads pandas."""
