"""The pages that tell a colleague what a measurement found."""
