#include <vector>

#include "module.hpp"
#include "thalweg/distributed/share.hpp"

namespace thalweg::python {
namespace {

/// Talks through mpi4py, so that the module needs no MPI to build and works with any.
class Mpi4py final : public detail::SharingCommunicator {
 public:
  /// `ranks` must outlive it.
  explicit Mpi4py(py::handle ranks)
      : comm_(ranks.attr("comm")),
        mpi_(ranks.attr("mpi")),
        double_(mpi_.attr("DOUBLE")),
        in_place_(mpi_.attr("IN_PLACE")),
        rank_(comm_.attr("Get_rank")().cast<int>()),
        size_(comm_.attr("Get_size")().cast<int>()) {}

  int rank() const override { return rank_; }
  int size() const override { return size_; }

  void reduce(double* values, Index count, Reduction reduction) override {
    const py::gil_scoped_acquire gil;
    comm_.attr("Allreduce")(in_place_, py::make_tuple(memory(values, count), double_),
                            mpi_.attr(reduction == Reduction::sum ? "SUM" : "MAX"));
  }

  void gather(double* whole, const std::vector<Index>& starts) override {
    const py::gil_scoped_acquire gil;
    py::tuple counts(size_);
    for (int k = 0; k < size_; ++k) counts[k] = starts[k + 1] - starts[k];
    comm_.attr("Allgatherv")(
        in_place_, py::make_tuple(memory(whole, starts.back()), counts, py::none(), double_));
  }

  void exchange(const double* outbox, const detail::Parcels& sent, double* inbox,
                const detail::Parcels& received) override {
    const py::gil_scoped_acquire gil;
    py::list requests;
    const auto post = [&](const char* call, const double* box, const detail::Parcels& parcels) {
      for (const auto& [rank, first, count] : parcels) {
        requests.append(
            comm_.attr(call)(py::make_tuple(memory(box + first, count), double_), rank, 0));
      }
    };
    post("Irecv", inbox, received);
    post("Isend", outbox, sent);
    mpi_.attr("Request").attr("Waitall")(requests);
  }

 private:
  static py::memoryview memory(const double* values, Index count) {
    static double nothing = 0;  // an empty vector has no address, which a view needs
    return py::memoryview::from_memory(count > 0 ? const_cast<double*>(values) : &nothing,
                                       count * static_cast<Index>(sizeof(double)));
  }

  // Borrowed, so that the last owner of this need not hold the GIL.
  py::handle comm_;
  py::handle mpi_;
  py::handle double_;
  py::handle in_place_;
  int rank_;
  int size_;
};

}  // namespace

Comm communicator_from(py::handle ranks) {
  if (ranks.is_none()) return nullptr;
  auto communicator = std::make_shared<Mpi4py>(ranks);
  ranks.attr("agree")();
  return communicator;
}

}  // namespace thalweg::python
