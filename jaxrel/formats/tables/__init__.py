"""The one reader of tables, in CSV files and workbooks."""
