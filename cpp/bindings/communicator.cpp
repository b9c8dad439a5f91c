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
        requests_(ranks.attr("requests")),
        rank_(comm_.attr("Get_rank")().cast<int>()),
        size_(comm_.attr("Get_size")().cast<int>()),
        allows_threads_(mpi_.attr("Query_thread")() >= mpi_.attr("THREAD_FUNNELED")) {}

  int rank() const override { return rank_; }
  int size() const override { return size_; }

  void reduce(double* values, Index count, Reduction reduction) override {
    const WithGil gil;
    comm_.attr("Allreduce")(in_place_, py::make_tuple(memory(values, count), double_),
                            mpi_.attr(reduction == Reduction::sum ? "SUM" : "MAX"));
  }

  void gather(double* whole, const std::vector<Index>& starts) override {
    const WithGil gil;
    py::tuple counts(size_);
    for (int k = 0; k < size_; ++k) counts[k] = starts[k + 1] - starts[k];
    comm_.attr("Allgatherv")(
        in_place_, py::make_tuple(memory(whole, starts.back()), counts, py::none(), double_));
  }

  void transpose(const Index* for_each, Index* from_each, Index count) override {
    const WithGil gil;
    comm_.attr("Alltoall")(message(for_each, 0, count * size_, sizeof(Index)),
                           message(from_each, 0, count * size_, sizeof(Index)));
  }

  void post(const void* outbox, const detail::Parcels& sent, void* inbox,
            const detail::Parcels& received, int item_bytes) override {
    const WithGil gil;
    const auto start = [&](const char* call, const void* box, const detail::Parcels& parcels) {
      for (const auto& [rank, first, count] : parcels) {
        PyList_Append(requests_.ptr(),
                      comm_.attr(call)(message(box, first, count, item_bytes), rank, 0).ptr());
      }
    };
    start("Irecv", inbox, received);
    start("Isend", outbox, sent);
  }

  void wait() override {
    const WithGil gil;
    mpi_.attr("Request").attr("Waitall")(requests_);
    requests_.attr("clear")();
  }

  bool allows_threads() const override { return allows_threads_; }

 private:
  static py::memoryview memory(const void* first, Index count, Index item_bytes = sizeof(double)) {
    static double nothing = 0;  // an empty vector has no address, which a view needs
    return py::memoryview::from_memory(count > 0 ? const_cast<void*>(first) : &nothing,
                                       count * item_bytes);
  }

  py::tuple message(const void* box, Index first, Index count, int item_bytes) const {
    const char* type = item_bytes == 8 ? "UINT64_T" : item_bytes == 4 ? "UINT32_T" : "UINT8_T";
    return py::make_tuple(
        memory(static_cast<const char*>(box) + first * item_bytes, count, item_bytes),
        mpi_.attr(type));
  }

  // Borrowed, so that the last owner of this need not hold the GIL.
  py::handle comm_;
  py::handle mpi_;
  py::handle double_;
  py::handle in_place_;
  py::handle requests_;
  int rank_;
  int size_;
  bool allows_threads_;
};

}  // namespace

Comm communicator_from(py::handle ranks) {
  if (ranks.is_none()) return nullptr;
  auto communicator = std::make_shared<Mpi4py>(ranks);
  ranks.attr("agree")();
  return communicator;
}

}  // namespace thalweg::python
