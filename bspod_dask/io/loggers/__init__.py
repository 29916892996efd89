"""Files that hold a row, or a few rows, for each time: tables of loggers and probes, and sound."""
