#pragma once

#include <string>
#include <variant>

#include "calls.hpp"
#include "thalweg/descent/options.hpp"

// Methods and step rules, from the tuples (name, *settings) in which results save them.

namespace thalweg::python {

template <class Number>
void read_field(py::handle value, Number& field) {
  if constexpr (std::is_enum_v<Number>) {
    field = static_cast<Number>(value.cast<int>());
  } else {
    field = value.cast<Number>();
  }
}

template <class Number>
void read_field(py::handle value, std::optional<Number>& field) {
  field = optional_from<Number>(value);
}

inline void read_field(py::handle function, std::function<double(Count)>& schedule) {
  schedule = [function](Count k) {
    const WithGil gil;
    return read_scalar(function(k), "the Schedule");
  };
}

/// Each alternative with its default settings.
template <class... Settings>
auto alternatives_of(const std::variant<Settings...>& /*choice*/) {
  return std::array{std::variant<Settings...>{Settings{}}...};
}

template <class Choice>
py::tuple names_of() {
  py::list names;
  for (const Choice& choice : alternatives_of(Choice{}))
    names.append(detail::traits_of(choice).name);
  return {names};
}

template <class Choice>
Choice choice_from(const py::tuple& parts) {
  const auto name = parts[0].cast<std::string>();
  for (Choice& choice : alternatives_of(Choice{})) {
    if (name != detail::traits_of(choice).name) continue;
    std::size_t next = 1;
    detail::for_each_field(choice, [&](auto& field) {
      if (next < parts.size()) read_field(parts[next++], field);
    });
    return choice;
  }
  return Auto{};
}

}  // namespace thalweg::python
