"""What the client adapters share, and what the server middlewares share."""
