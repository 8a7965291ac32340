"""Reads spreadsheets: XLSX through openpyxl, and XLS, XLSB and ODS through calamine."""
