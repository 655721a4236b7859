"""Tables of numbers from the files that people save."""
