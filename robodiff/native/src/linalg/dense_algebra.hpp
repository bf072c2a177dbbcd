// Blocked algebra on one dense problem. It has its own translation unit because Eigen is slow to compile.
#pragma once

namespace robodiff {

// All matrices are row-major and contiguous; of a symmetric or triangular one only the lower triangle is used.

// matrix += rows' rows, for `rows` of shape (count, size) that are zero from column `width` on.
void add_gram(const double* rows, int count, int width, int size, double* matrix);

// Overwrites a matrix with its Cholesky factor L. False if it is not positive definite.
bool factor_cholesky(double* matrix, int size);

// Overwrites `vector` with the shortest least-squares solution of a full square system, in which pivots
// below `threshold` times the largest count as zero. It allocates.
void solve_least_squares(const double* matrix, int size, double threshold, double* vector);

}  // namespace robodiff
