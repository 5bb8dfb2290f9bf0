"""Unfolding makes a `Result` of data and a `Response`."""
