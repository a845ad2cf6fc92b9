"""The worker that trains users' models in architecture I."""
