"""The flags and commands for the steps before and after a decomposition."""
