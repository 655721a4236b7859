"""Variables that are composed from others: conditional and derived ones, and random fields."""
