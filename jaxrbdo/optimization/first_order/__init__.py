"""What the first-order strategies share: the most probable points (MPPs), and their safeguards."""
