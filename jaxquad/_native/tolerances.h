// The conic method's tolerances for the user's dtype. _tolerances.py gives the reason for each.
#pragma once

namespace jaxquad {
namespace {

struct Tolerances {
  double eps;
  double half_precision = to(0.5), regularization = to(0.5), negligible = to(2);
  double coarse_snapping = 16 * eps, fine_snapping = to(1.5);
  double rigid_compliance = to(0.8), contact_compliance = to(0.25), cost_damping = to(0.6);
  double least_handover_error = to(0.75), least_product = to(3);
  double contact_force = to(-0.15), overwhelming_force = to(-0.7);

  double snapping_level(int step) const {
    return step % 2 == 0 ? coarse_snapping : step % 4 == 1 ? fine_snapping : 0;
  }

  double to(double power) const { return __builtin_pow(eps, power); }
};

}  // namespace
}  // namespace jaxquad
