// Views of arrays that someone else owns.
#pragma once

#include <cstdint>
#include <vector>

namespace robodiff::physics {

template <class T>
struct Span {
  const T* data = nullptr;
  int size = 0;

  const T* begin() const { return data; }
  const T* end() const { return data + size; }
  const T& operator[](int k) const { return data[k]; }
};
using Integers = Span<int>;

// A list of integers for each of several owners.
struct Lists {
  Integers start, entries;

  Integers operator[](int owner) const { return {entries.data + start[owner], start[owner + 1] - start[owner]}; }
};

// The same, for lists that change from step to step. It keeps its memory.
struct GrowingLists {
  std::vector<int> start, entries;

  Integers operator[](int owner) const { return {entries.data() + start[owner], start[owner + 1] - start[owner]}; }

  // Sorts the items 0 to count - 1 among the owners, keeping their order.
  template <class OwnerOf>
  void distribute(int owners, int count, const OwnerOf& owner_of) {
    start.assign(owners + 2, 0);
    entries.resize(count);
    for (int item = 0; item < count; ++item) ++start[owner_of(item) + 2];
    for (int owner = 0; owner < owners; ++owner) start[owner + 2] += start[owner + 1];
    for (int item = 0; item < count; ++item) entries[start[owner_of(item) + 1]++] = item;
  }
};

// Reads the arrays that contact/layout.py packs. Each follows a header of two words, of which the first is its length,
// and is padded to a whole number of doubles.
class Unpacker {
 public:
  explicit Unpacker(const int32_t* words) : next_(words) {}

  template <class T = int>
  Span<T> array() {
    const Span<T> span{reinterpret_cast<const T*>(next_ + 2), next_[0]};
    next_ += 2 + (span.size * sizeof(T) + 7) / 8 * 2;
    return span;
  }
  // Rows of integers.
  template <class Record>
  Span<Record> records() {
    const Integers words = array();
    return {reinterpret_cast<const Record*>(words.data), int(words.size * sizeof(int) / sizeof(Record))};
  }
  Lists lists() { return {array(), array()}; }

 private:
  const int32_t* next_;
};

}  // namespace robodiff::physics
