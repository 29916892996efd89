"""Reading a record box by box, whatever holds it."""
