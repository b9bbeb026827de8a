"""What a session remembers, and which later queries may use it."""
