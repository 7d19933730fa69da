"""What speed.py, wait.py and responses.py time, and how."""
