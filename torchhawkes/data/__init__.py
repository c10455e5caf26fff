"""Files to events: reading, times and projection."""
