"""Reading and writing files. Nothing read is ever unpickled or executed."""
