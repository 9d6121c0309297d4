"""What a problem file may hold."""
