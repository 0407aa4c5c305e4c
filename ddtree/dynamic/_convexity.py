"""Whether an SQP step leads to a minimum, told by the pivots of the Riccati recursion."""

import numpy as np

from ddtree.kernels._jit import kernel


@kernel
def is_convex(H: np.ndarray, A: np.ndarray, lambda_: float) -> bool:
    """Whether H + lambda I is positive definite along the linearised dynamics.

    H is (steps + 1, n + m, n + m), and A is (steps, n, n + m). Going back in time, M[:n, :n] is the Hessian P of the
    cost that remains. Only the lower triangle of M is kept.
    """
    steps, n, width = A.shape
    M, PA = H[steps].copy(), np.empty((n, width))
    for a in range(n):
        M[a, a] += lambda_
    for j in range(steps - 1, -1, -1):
        for a in range(n):
            for b in range(width):
                PA[a, b] = 0.0
                for k in range(n):
                    PA[a, b] += M[max(a, k), min(a, k)] * A[j, k, b]
        for a in range(width):
            for b in range(a + 1):
                M[a, b] = H[j, a, b]
                for k in range(n):
                    M[a, b] += A[j, k, a] * PA[k, b]
            M[a, a] += lambda_
        for control in range(width - 1, n - 1, -1):
            if not M[control, control] > 0:
                return False
            for a in range(control):
                for b in range(a + 1):
                    M[a, b] -= M[control, a] * M[control, b] / M[control, control]
    return True
