# cmake -S . -B build -DEXPORT=/folder/with/uplink.o && cmake --build build
cmake_minimum_required(VERSION 3.16)
project(receive C)
set(CMAKE_C_STANDARD 11)
set(EXPORT "${CMAKE_CURRENT_SOURCE_DIR}" CACHE PATH "The folder of 'fastem export --name uplink'")

find_package(Threads REQUIRED)
add_executable(receive main.c "${EXPORT}/uplink.o")
target_include_directories(receive PRIVATE "${EXPORT}")
target_link_libraries(receive PRIVATE Threads::Threads m)
