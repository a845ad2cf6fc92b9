"""The F-AP: request path, pieces, peers and the cluster head."""
