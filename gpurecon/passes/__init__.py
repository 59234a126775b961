"""The default in a few passes over the data. Each pass works on pieces, so its arrays may lie on a disk."""
