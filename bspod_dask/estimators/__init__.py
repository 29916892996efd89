"""What each method asks of the engine: how series become columns, and which bins make a band."""
