// The fixed samplers. They give bit for bit the indices of samplers/, a block of steps at a time.
#pragma once

#include "call.h"
#include "lanes.h"

namespace vrjax {

struct Words {
  uint32_t high, low;
};

VR_INLINE Words threefry(uint32_t key0, uint32_t key1, uint32_t counter, uint32_t second = 0) {
  constexpr int kRotations[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
  const uint32_t keys[3] = {key0, key1, key0 ^ key1 ^ 0x1BD11BDAu};
  uint32_t a = counter + key0, b = second + key1;
#pragma GCC unroll 5
  for (int group = 1; group <= 5; ++group) {
#pragma GCC unroll 4
    for (int shift : kRotations[(group - 1) % 2]) a += b, b = ((b << shift) | (b >> (32 - shift))) ^ a;
    a += keys[group % 3], b += keys[(group + 1) % 3] + group;
  }
  return {a, b};
}

// n times a 64-bit fraction: the index in the high word, and a coin in the low one.
VR_INLINE uint64_t scale_to(uint32_t n, uint32_t high, uint32_t low) {
  return uint64_t(high) * n + ((uint64_t(low) * n) >> 32);
}

class Permutation {
 public:
  explicit Permutation(uint32_t n)
      : n_(n),
        height_(std::max(uint32_t(std::sqrt(double(n))) / 2 * 2, 4u)),
        width_(std::max((n + height_ - 1) / height_, 4u)) {}

  // Where the positions first, first + 1, ... go.
  void fill(Words key, uint32_t first, int64_t count, uint32_t* cells) const {
    uint32_t row = first / width_, column = first % width_;
    for (int64_t done = 0; done < count; done += kSideBySide) {
      Cells rows, columns;
      for (int j = 0; j < kSideBySide; ++j) {
        rows[j] = row, columns[j] = column;
        if (++column == width_) column = 0, ++row;
      }
      const Cells found = encrypt(key, rows, columns);
      std::memcpy(cells + done, &found, sizeof(uint32_t) * std::min<int64_t>(kSideBySide, count - done));
    }
    for (int64_t j = 0; j < count; ++j) {
      while (cells[j] >= n_) cells[j] = encrypt(key, cells[j] / width_, cells[j] % width_);
    }
  }

 private:
  static constexpr int kSideBySide = 2 * kLanes;
  using Cells = uint32_t __attribute__((vector_size(4 * kSideBySide)));

  template <class U>
  static VR_INLINE U shifted(Words key, U value, U by, uint32_t round, uint32_t modulus) {
    U noise = (by ^ key.high) + round * (key.low | 1);
    noise = (noise ^ (noise >> 16)) * 0x85EBCA6Bu;
    noise = (noise ^ (noise >> 13)) * 0xC2B2AE35u;
    const U total = value + (((noise >> 16) * modulus) >> 16), wrapped = total - modulus;
    return wrapped < total ? wrapped : total;
  }

  template <class U>
  VR_INLINE U encrypt(Words key, U row, U column) const {
#pragma GCC unroll 6
    for (uint32_t round = 0; round < 12; round += 2) {
      row = shifted(key, row, column, round, height_);
      column = shifted(key, column, row, round + 1, width_);
    }
    return row * width_ + column;
  }

  uint32_t n_, height_, width_;
};

// The steps' keys, as Clock.key makes them.
class Stream {
 public:
  Stream(const Call& call, int64_t run) {
    const uint32_t* stream = call.in("stream").at<uint32_t>(run);
    const int32_t* steps = call.in("steps").at<int32_t>(run);
    key_ = {stream[0] + steps[0], stream[1]}, rest_ = steps[1];
  }

  // The bits for one slot of the batch, `ahead` steps from now.
  VR_INLINE Words bits(uint32_t ahead, uint32_t slot, uint32_t second = 0) const {
    const uint32_t rest = rest_ + ahead;
    return threefry(key_.high + (rest >> 30), key_.low + (rest & kRestMask), slot, second);
  }

  // The bits of all slots of the next steps.
  VR_APART void fill(int32_t steps, int32_t batch, uint32_t second, uint32_t* high, uint32_t* low) const {
    const Stream stream = *this;
    if (batch == 1) {
#pragma omp simd
      for (int32_t t = 0; t < steps; ++t) store(stream.bits(t, 0, second), high[t], low[t]);
    } else {
      for (int64_t t = 0; t < steps; ++t) {
#pragma omp simd
        for (int32_t j = 0; j < batch; ++j) store(stream.bits(t, j, second), high[t * batch + j], low[t * batch + j]);
      }
    }
  }

  void skip(uint32_t steps) { rest_ += steps, key_.high += rest_ >> 30, rest_ &= kRestMask; }

 private:
  static VR_INLINE void store(Words words, uint32_t& high, uint32_t& low) { high = words.high, low = words.low; }

  static constexpr uint32_t kRestMask = (1u << 30) - 1;
  Words key_;
  uint32_t rest_;
};

enum class SamplerKind { kUniform, kSubset, kCyclic, kShuffled, kAlias };

template <class T>
class Draws {
 public:
  VR_APART Draws(const Call& call, int64_t run)
      : kind_(choice<SamplerKind>(call, "sampler", {"uniform", "subset", "cyclic", "shuffled", "alias"})),
        n_(call.integer("n")),
        batch_(call.integer("batch_size")),
        stream_(call, run),
        permutation_(n_),
        order_key_(call.in("order_key").at<uint32_t>(run)),
        keep_(call.in("keep").at<uint32_t>(run)),
        alias_(call.in("alias").at<int32_t>(run)),
        alias_weights_(call.in("alias_weights").at<T>(run)) {
    if (const int32_t* drawn = call.in("drawn").at<int32_t>(run)) lap_ = drawn[0], position_ = uint32_t(drawn[1]) % n_;
    indices.resize(block_steps() * batch_), low_.resize(indices.size()), weights.assign(indices.size(), 1.);
  }

  int64_t block_steps() const { return std::max<int64_t>(512 / batch_, 1); }

  // Fills `indices` and `weights` for the next steps, of which there are at most block_steps().
  VR_APART void next(int64_t steps) {
    switch (kind_) {
      case SamplerKind::kUniform:
      case SamplerKind::kAlias:
        independent(steps);
        break;
      case SamplerKind::kCyclic:
      case SamplerKind::kShuffled:
        in_laps(steps * batch_);
        break;
      case SamplerKind::kSubset:
        for (int64_t t = 0; t < steps; ++t) permutation_.fill(stream_.bits(t, 0), 0, batch_, &indices[t * batch_]);
    }
    stream_.skip(steps);
  }

  std::vector<uint32_t> indices;
  std::vector<double> weights;

 private:
  void independent(int32_t steps) {
    uint32_t *high = indices.data(), *low = low_.data();
    stream_.fill(steps, batch_, 0, high, low);
    const int64_t count = steps * batch_;
    const uint32_t n = n_;
#pragma omp simd
    for (int64_t j = 0; j < count; ++j) {
      const uint64_t scaled = scale_to(n, high[j], low[j]);
      high[j] = scaled >> 32, low[j] = uint32_t(scaled);
    }
    if (kind_ != SamplerKind::kAlias) return;
    for (int64_t j = 0; j < count; ++j) {
      const uint32_t slot = high[j], other = std::min<uint32_t>(alias_[slot], n - 1);
      high[j] = other ^ ((slot ^ other) & -uint32_t(low[j] < keep_[slot]));
    }
    for (int64_t j = 0; j < count; ++j) weights[j] = alias_weights_[high[j]];
  }

  void in_laps(int64_t count) {
    for (int64_t done = 0; done < count;) {
      const int64_t part = std::min<int64_t>(count - done, n_ - position_);
      if (kind_ == SamplerKind::kShuffled) {
        permutation_.fill(threefry(order_key_[0], order_key_[1], lap_), position_, part, &indices[done]);
      } else {
        for (int64_t j = 0; j < part; ++j) indices[done + j] = position_ + j;
      }
      done += part, position_ += part;
      if (position_ == n_) position_ = 0, ++lap_;
    }
  }

  SamplerKind kind_;
  uint32_t n_;
  int64_t batch_;
  Stream stream_;
  Permutation permutation_;
  uint32_t lap_ = 0, position_ = 0;
  const uint32_t *order_key_, *keep_;
  const int32_t* alias_;
  const T* alias_weights_;
  std::vector<uint32_t> low_;
};

}  // namespace vrjax
