"""What a node keeps on disk across a restart."""
