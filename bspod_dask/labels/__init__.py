"""Labels come off a record on the way in, and go onto the result on the way out."""
