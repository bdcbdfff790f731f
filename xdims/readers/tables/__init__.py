"""Tables in text, xlsx and Parquet files."""
