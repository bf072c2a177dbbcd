#include "linalg/dense_algebra.hpp"

#include <Eigen/Cholesky>
#include <Eigen/QR>

namespace robodiff {

// Eigen sees each row-major lower triangle as a column-major upper one.
using View = Eigen::Map<Eigen::MatrixXd>;
using ConstView = Eigen::Map<const Eigen::MatrixXd>;

void add_gram(const double* rows, int count, int width, int size, double* matrix) {
  if (count == 0 || width == 0) return;
  View(matrix, size, size)
      .topLeftCorner(width, width)
      .selfadjointView<Eigen::Upper>()
      .rankUpdate(ConstView(rows, size, count).topRows(width));
}

bool factor_cholesky(double* matrix, int size) {
  View view(matrix, size, size);
  return Eigen::LLT<Eigen::Ref<Eigen::MatrixXd>, Eigen::Upper>(view).info() == Eigen::Success;
}

void solve_least_squares(const double* matrix, int size, double threshold, double* vector) {
  Eigen::CompleteOrthogonalDecomposition<Eigen::MatrixXd> decomposition;
  decomposition.setThreshold(threshold).compute(ConstView(matrix, size, size));
  Eigen::Map<Eigen::VectorXd> result(vector, size);
  result = decomposition.solve(Eigen::VectorXd(result)).eval();
}

}  // namespace robodiff
