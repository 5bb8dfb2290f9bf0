"""From data and a `Response` to a `Result`."""
