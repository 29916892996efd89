"""Where a record's points lie, and the cells between them."""
