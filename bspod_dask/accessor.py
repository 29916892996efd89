"""The `result.spod` accessor."""
