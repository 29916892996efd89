"""Files to labelled records, and results to other formats."""
