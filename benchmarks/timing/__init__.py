"""What speed.py and responses.py time, and how."""
