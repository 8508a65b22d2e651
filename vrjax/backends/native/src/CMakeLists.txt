cmake_minimum_required(VERSION 3.20)
project(vrjax_kernel LANGUAGES CXX)
if(WIN32)
  message(FATAL_ERROR "The kernel is not built on Windows.")
endif()

execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE JAXLIB_DIR OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)

find_package(Threads REQUIRED)

# One whole library for each vector width, chosen when the package loads. Linked together, the linker could
# give narrow code a wide copy of an inline function.
function(add_kernel name)
  add_library(${name} MODULE kernel.cc)
  target_compile_features(${name} PRIVATE cxx_std_20)
  target_include_directories(${name} SYSTEM PRIVATE "${JAXLIB_DIR}/include")
  target_link_libraries(${name} PRIVATE Threads::Threads)
  target_compile_options(${name} PRIVATE -Wall -Wno-psabi -fopenmp-simd -fno-math-errno -fno-trapping-math ${ARGN})
  set_target_properties(${name} PROPERTIES PREFIX "lib" SUFFIX ".so" CXX_VISIBILITY_PRESET hidden
                                           VISIBILITY_INLINES_HIDDEN ON)
endfunction()

add_kernel(kernel_baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_kernel(kernel_avx2 -mavx2 -mfma)
  add_kernel(kernel_avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl -mprefer-vector-width=512)
endif()
