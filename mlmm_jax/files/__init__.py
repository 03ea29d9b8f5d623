"""Reading data files, and writing results and saved fits."""
