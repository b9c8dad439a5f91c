#pragma once

#include <array>
#include <charconv>
#include <cstdio>
#include <stdexcept>
#include <string>
#include <type_traits>

namespace thalweg::detail {

/// Room for any message, so that a reused solver never grows its string.
inline constexpr std::size_t message_capacity = 512;

/// A count with its noun: "1 iteration", "2 iterations".
struct Counted {
  long long count;
  const char* noun;
};

/// An estimate, which is shown with two digits.
struct TwoDigits {
  double number;
};

inline void append_rounded(std::string& text, double number, int precision) {
  std::array<char, 32> digits{};
#ifdef __cpp_lib_to_chars  // several times as fast, which a small solve notices
  std::to_chars(digits.data(), &digits.back(), number, std::chars_format::general, precision);
#else
  static_cast<void>(std::snprintf(digits.data(), digits.size(), "%.*g", precision, number));
#endif
  text += digits.data();
}

template <class Piece>
void append_piece(std::string& text, const Piece& piece) {
  if constexpr (std::is_same_v<Piece, Counted>) {
    append_piece(text, piece.count);
    text.append(" ").append(piece.noun).append(piece.count == 1 ? "" : "s");
  } else if constexpr (std::is_same_v<Piece, TwoDigits>) {
    append_rounded(text, piece.number, 2);
  } else if constexpr (std::is_floating_point_v<Piece>) {
    append_rounded(text, piece, 4);
  } else if constexpr (std::is_integral_v<Piece>) {
    std::array<char, 32> digits{};
    std::to_chars(digits.data(), &digits.back(), piece);
    text += digits.data();
  } else {
    text += piece;
  }
}

template <class... Pieces>
void append(std::string& text, const Pieces&... pieces) {
  (append_piece(text, pieces), ...);
}

/// Reports misuse. The pieces name the argument and the cure.
template <class... Pieces>
[[noreturn]] void refuse(const Pieces&... pieces) {
  std::string text;
  append(text, pieces...);
  throw std::invalid_argument(text);
}

template <class... Pieces>
void require(bool condition, const Pieces&... pieces) {
  if (!condition) refuse(pieces...);
}

}  // namespace thalweg::detail
