"""What the analyses return to the user."""
