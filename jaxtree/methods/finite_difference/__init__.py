"""An implicit tree on a fixed line of nodes, for any contract on one diffusing asset."""
