"""The service that tells the cluster head how popular each content will be."""
