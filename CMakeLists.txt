cmake_minimum_required(VERSION 3.20)
project(vrjax LANGUAGES NONE)

# The kernel is optional. It is built as a project of its own, so that whatever goes wrong there, the package installs,
# and runs on JAX alone.
find_package(Python REQUIRED COMPONENTS Interpreter)
set(folder "${CMAKE_BINARY_DIR}/kernel")
set(settings "-DPython_EXECUTABLE=${Python_EXECUTABLE}")
foreach(name BUILD_TYPE MAKE_PROGRAM TOOLCHAIN_FILE CXX_COMPILER CXX_FLAGS OSX_ARCHITECTURES OSX_DEPLOYMENT_TARGET
             OSX_SYSROOT)
  if(CMAKE_${name})
    string(REPLACE ";" "\\;" value "${CMAKE_${name}}")
    list(APPEND settings "-DCMAKE_${name}=${value}")
  endif()
endforeach()

execute_process(
  COMMAND "${CMAKE_COMMAND}" -G "${CMAKE_GENERATOR}" -S "${CMAKE_SOURCE_DIR}/vrjax/backends/native/src" -B "${folder}" ${settings}
  RESULT_VARIABLE failure)
if(NOT failure)
  execute_process(COMMAND "${CMAKE_COMMAND}" --build "${folder}" --parallel RESULT_VARIABLE failure)
  if(failure)  # the compiler may lack only the wide instructions
    execute_process(COMMAND "${CMAKE_COMMAND}" --build "${folder}" --target kernel_baseline RESULT_VARIABLE failure)
  endif()
endif()

if(failure)
  message(WARNING "The CPU kernel did not compile: it needs GCC or Clang with C++20. vrjax is installed without it.")
else()
  file(GLOB libraries "${folder}/libkernel_*.so")
  install(PROGRAMS ${libraries} DESTINATION vrjax/backends/native)
endif()
