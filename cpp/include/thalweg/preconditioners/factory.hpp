#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <variant>

#include "thalweg/operators/matrix_free.hpp"
#include "thalweg/preconditioners/costs.hpp"
#include "thalweg/preconditioners/dense_cholesky.hpp"
#include "thalweg/preconditioners/envelope_cholesky.hpp"
#include "thalweg/preconditioners/incomplete_cholesky.hpp"
#include "thalweg/preconditioners/jacobi.hpp"
#include "thalweg/preconditioners/low_rank.hpp"
#include "thalweg/preconditioners/sparse_cholesky.hpp"

namespace thalweg {

enum class Precondition : std::uint8_t { automatic, none, jacobi, ichol, lowrank, cholesky };

/// A built-in preconditioner, or the caller's own map r ↦ M⁻¹r.
using Preconditioner = std::variant<Precondition, LinearMap>;

namespace detail {

/// What a result calls it. `automatic` stands for the caller's own.
inline const char* name_of(Precondition kind) {
  static constexpr std::array names{"operator", "none", "jacobi", "ichol", "lowrank", "cholesky"};
  return names.at(static_cast<std::size_t>(kind));
}

inline void require_entries(Precondition kind, const Operator* a) {
  require(kind <= Precondition::none || (a != nullptr && a->diagonal() != nullptr),
          "precondition names a method that needs a matrix's entries; pass an operator instead");
}

/// Factors with the least shift that works, as rounding may leave a semidefinite matrix slightly
/// indefinite. Null if A is truly indefinite.
template <class Factors, class Attempt>
std::unique_ptr<Operator> with_least_shift(std::unique_ptr<Factors> factors,
                                           const Attempt& attempt) {
  const double rounding = 16 * epsilon * static_cast<double>(factors->size());
  for (const double shift : {0.0, rounding, 1e-7, 1e-4}) {
    if (attempt(*factors, shift)) return factors;
  }
  return nullptr;
}

template <class Factors>
std::unique_ptr<Operator> factor_sparse(std::unique_ptr<Factors> plan, Timer& timer) {
  return with_least_shift(std::move(plan), [&](Factors& factors, double shift) {
    return factors.factor(shift, timer);
  });
}

/// Null if A is too ill-conditioned for single precision.
inline std::unique_ptr<Operator> factor_in_single(const Operator& a, int threads, Timer& timer) {
  auto factors = std::make_unique<DenseCholesky<float>>(a.size(), threads);
  return factors->factor(*a.dense_rows(), 0, timer) ? std::move(factors) : nullptr;
}

/// One of the preconditioners that are made from A's entries. Null if A is not positive definite.
inline std::unique_ptr<Operator> make_from_entries(Precondition kind, Operator& a, int threads,
                                                   Timer& timer) {
  if (kind == Precondition::lowrank) {
    auto low_rank = std::make_unique<LowRank>(a);
    return low_rank->complete(threads, timer) ? std::move(low_rank) : nullptr;
  }
  if (kind == Precondition::ichol) {
    auto factors = std::make_unique<IncompleteCholesky>(a);
    // With this shift, a matrix whose entries are within ±1 is diagonally dominant.
    return factors->factor(4.0 * static_cast<double>(a.size()), timer) ? std::move(factors)
                                                                       : nullptr;
  }
  if (kind != Precondition::cholesky) return std::make_unique<Jacobi>(*a.diagonal());
  if (const SparseEntries* sparse = a.sparse_entries()) {
    return Costs(a, 1).suits_envelope(sparse->envelope())
               ? factor_sparse(std::make_unique<EnvelopeCholesky>(a), timer)
               : factor_sparse(std::make_unique<SparseCholesky>(a, timer), timer);
  }
  return with_least_shift(
      std::make_unique<DenseCholesky<double>>(a.size(), threads),
      [&](auto& factors, double shift) { return factors.factor(*a.dense_rows(), shift, timer); });
}

}  // namespace detail
}  // namespace thalweg
