"""The event-level values that every selection gives."""
