"""Tables, CSV, XLSX and Parquet, and replacing a file safely. Large libraries are loaded only when used."""
