// From a call's flat list of arrays to the structures of `call.h`.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <stdexcept>
#include <vector>

#include "call.h"

namespace stackjax {

struct Buffer {
  void* data;
  Index rows;
  Index length;
  Index item_bytes;
};

// As many impulse responses as a few sweeps' time and two trajectories' memory allow. It does not follow the
// slots, which depend on the other games of a batch.
inline int band_for(const Sizes& sizes) {
  constexpr double kSweeps = 4;
  const double followers = sizes.followers;
  const double stages = sizes.stages;
  const double sweep = stages * followers * (13 + sizes.leaders);  // in a processor's cycles, about
  const double for_each_entry =
      followers / 6 + stages * sizes.leaders / 6;  // of the Gram matrix and the factor
  const double width = std::min(std::sqrt(kSweeps * sweep / for_each_entry), 2 * (stages + 1));
  return int(std::clamp(width / sizes.leaders, 1.0, stages));
}

// Converts to the next array of a list, so a structure's fields are filled in the order of their declaration.
class BufferReader {
 public:
  // The operands and then the results. The last has a row for each game.
  explicit BufferReader(const std::vector<Buffer>& buffers)
      : buffers_(buffers), games_(buffers.back().rows) {}

  template <class Number>
  operator Rows<Number>() {
    const Buffer& buffer = buffers_.at(next_++);
    if (buffer.item_bytes != sizeof(Number) || buffer.rows < 1 || games_ % buffer.rows != 0) {
      throw std::invalid_argument("an array has the wrong type, or rows that do not divide the games");
    }
    return {static_cast<Number*>(buffer.data), buffer.length, games_ / buffer.rows};
  }

  template <class Real>
  operator Parameters<Real>() {
    BufferReader& next = *this;
    return {next, next, next, next, next, next, next, next, next, next,
            next, next, next, next, next, next, next, next, next};
  }

  template <class Real>
  operator Games<Real>() {
    BufferReader& next = *this;
    return {next, next, next, next, next, next, next, next, next};
  }

  template <class Real>
  operator Path<Real>() {
    BufferReader& next = *this;
    return {next, next, next, next};
  }

  template <class Real>
  operator Memory<Real>() {
    BufferReader& next = *this;
    return {next, next, next};
  }

  template <class Real>
  operator SearchCall<Real>() {
    BufferReader& next = *this;
    SearchCall<Real> call = {next, next, next, next, next, next, next, next,
                             next, next, next, next, next, next, {}};
    return with_sizes(call, call.recent_plans.length / 2);
  }

  template <class Real>
  operator PullBackCall<Real>() {
    BufferReader& next = *this;
    PullBackCall<Real> call = {next, next, next, next, next, next, {}};
    const Index horizon = std::max(call.games.steps.length, Index(1));
    call = with_sizes(call, call.games.one_qp.is_present() ? call.path.u.length : call.plan.length / horizon);
    const Path<Real>& seeds = call.path_cotangents;
    const Path<Real>& path = call.path;
    call.sizes.seeds =
        int(std::max({seeds.x.length / path.x.length, seeds.y.length / path.y.length,
                      seeds.u.length / path.u.length, seeds.cost_to_go.length / path.cost_to_go.length}));
    return call;
  }

 private:
  const std::vector<Buffer>& buffers_;
  const Index games_;
  std::size_t next_ = 0;

  template <class Call>
  Call with_sizes(Call call, Index longest_plan) const {
    const Index leaders = call.games.parameters.v0.length;
    const Index horizon = call.games.steps.length;
    if (next_ != buffers_.size() || leaders < 1 || leaders > kMostLeaders || horizon < 1) {
      throw std::invalid_argument("the wrong number of arrays, leaders or steps");
    }
    call.sizes.games = games_;
    call.sizes.followers = int(call.games.parameters.x0.length);
    call.sizes.leaders = int(leaders);
    call.sizes.horizon = int(horizon);
    call.sizes.stages = int(longest_plan / leaders);
    call.sizes.slots = int(call.games.listeners.length);
    call.sizes.band = call.games.one_qp.is_present() ? band_for(call.sizes) : 0;
    call.sizes.has_laplacian = call.games.parameters.weights.is_present();
    call.sizes.ties_change = call.games.parameters.shares.length > call.sizes.slots;
    return call;
  }
};

// run(call), in the precision of the tolerance.
template <template <class> class Call, class Run>
void with_call(const std::vector<Buffer>& buffers, Run run) {
  constexpr std::size_t kPlaceOfTol = offsetof(Games<float>, tol) / sizeof(Rows<float>);
  BufferReader reader(buffers);
  if (buffers.at(kPlaceOfTol).item_bytes == sizeof(float)) return run(reader.operator Call<float>());
  run(reader.operator Call<double>());
}

}  // namespace stackjax
