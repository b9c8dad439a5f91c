#include <exception>
#include <iostream>

#include "check.hpp"

int main() {
  int failures = 0;
  for (const check::Test& test : check::tests()) {
    try {
      test.run();
    } catch (const std::exception& error) {
      std::cout << "FAILED " << test.name << ", " << error.what() << '\n';
      ++failures;
    }
  }
  std::cout << failures << " of " << check::tests().size() << " failed\n";
  return failures == 0 && !check::tests().empty() ? 0 : 1;
}
