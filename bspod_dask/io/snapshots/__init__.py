"""Series in which each file lists the points of one snapshot."""
