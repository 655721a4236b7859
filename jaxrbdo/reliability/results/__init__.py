"""What the analyses find: as flat arrays for the library (`rows.py`), and by name for the user (`analysis.py`)."""
