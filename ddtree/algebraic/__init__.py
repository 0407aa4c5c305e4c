"""Problems that are given as matrices: QPs, cyclic couplings and sparse matrices."""
