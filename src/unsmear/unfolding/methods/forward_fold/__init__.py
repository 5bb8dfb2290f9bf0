"""`ForwardFold`, the fit of a smooth spectrum through the response."""
