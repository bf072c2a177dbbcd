// The impulses of an earlier solve, by what they belong to. They are only a guess: no result depends on them.
#pragma once

#include <cstring>
#include <optional>

#include "linalg/span.hpp"
#include "linalg/vector3.hpp"

namespace robodiff::physics {

class WarmStart {
 public:
  struct Entry {
    int32_t owner, feature;
    float impulse[3];
  };
  static constexpr int kWords = sizeof(Entry) / sizeof(int32_t);

  void clear() { entries_.clear(); }
  bool is_empty() const { return entries_.empty(); }

  // Owners must come in rising order, here and in the calls of `find` after each `rewind`.
  void add(int owner, int feature, const Vec& impulse) {
    entries_.push_back({owner, feature, {float(impulse.x), float(impulse.y), float(impulse.z)}});
  }

  void rewind() { next_ = 0; }

  std::optional<Vec> find(int owner, int feature) {
    while (next_ < entries_.size() && entries_[next_].owner < owner) ++next_;
    for (size_t k = next_; k < entries_.size() && entries_[k].owner == owner; ++k)
      if (const Entry& e = entries_[k]; e.feature == feature) return Vec{e.impulse[0], e.impulse[1], e.impulse[2]};
    return {};
  }

  // A count, and then as many entries as fit in `size` words.
  void store(int32_t* words, int size) const {
    const int count = words[0] = min<int>(entries_.size(), (size - 1) / kWords);
    if (count) std::memcpy(words + 1, entries_.data(), count * sizeof(Entry));
    std::fill(words + 1 + count * kWords, words + size, 0);
  }

  void load(const int32_t* words, int size) {
    entries_.resize(size ? std::clamp(words[0], 0, (size - 1) / kWords) : 0);
    if (!is_empty()) std::memcpy(entries_.data(), words + 1, entries_.size() * sizeof(Entry));
  }

 private:
  std::vector<Entry> entries_;
  size_t next_ = 0;
};

}  // namespace robodiff::physics
