"""The response, which is all that unfolding knows of the detector."""
