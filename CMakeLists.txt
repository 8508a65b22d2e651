cmake_minimum_required(VERSION 3.20)
project(vrjax LANGUAGES NONE)

# The kernel is optional: without a suitable compiler the package installs and runs on JAX alone.
include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(WARNING "No C++ compiler was found. vrjax is installed without its CPU kernel.")
  return()
endif()
enable_language(CXX)
if(MSVC OR WIN32 OR NOT "cxx_std_20" IN_LIST CMAKE_CXX_COMPILE_FEATURES)
  message(WARNING "The CPU kernel needs GCC or Clang with C++20. vrjax is installed without it.")
  return()
endif()

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE JAXLIB_DIR OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)

# One whole library for each vector width, chosen when the package loads. Linked together, the linker could
# give narrow code a wide copy of an inline function.
function(add_kernel name)
  add_library(${name} MODULE vrjax/native/src/kernel.cc)
  target_compile_features(${name} PRIVATE cxx_std_20)
  target_include_directories(${name} SYSTEM PRIVATE "${JAXLIB_DIR}/include")
  target_compile_options(${name} PRIVATE -Wall -Wno-psabi -fopenmp-simd -fno-math-errno -fno-trapping-math ${ARGN})
  set_target_properties(${name} PROPERTIES PREFIX "lib" SUFFIX ".so" CXX_VISIBILITY_PRESET hidden
                                           VISIBILITY_INLINES_HIDDEN ON)
  install(TARGETS ${name} LIBRARY DESTINATION vrjax/native)
endfunction()

add_kernel(kernel_baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_kernel(kernel_avx2 -mavx2 -mfma)
  add_kernel(kernel_avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl -mprefer-vector-width=512)
endif()
