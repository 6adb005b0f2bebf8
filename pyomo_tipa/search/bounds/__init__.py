"""Lower bounds: of one node of the tree, and the certificates for a whole program."""
