"""What the commands do with a result: open it, choose from it, describe it and write it out."""
