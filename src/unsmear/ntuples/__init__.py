"""Files of events are opened here, and their columns read and combined by expressions."""
