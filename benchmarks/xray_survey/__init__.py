"""Deep X-ray fields, simulated with none of the library's code."""
