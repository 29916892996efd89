"""The `bspod` command: argument parsing and printing."""
