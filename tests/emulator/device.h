// What CUDA gives device code, for a host compiler. It is included before an unmodified kernel source.
#pragma once
#include <math.h>
#include <string.h>

#include <type_traits>
#include <utility>

#include "runtime.h"

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
// Blocks run one after another, so one copy serves all. The section lets the runtime fill it with NaN.
#define __shared__ static __attribute__((section("shared_memory")))
extern char __start_shared_memory[] __attribute__((weak, visibility("hidden")));
extern char __stop_shared_memory[] __attribute__((weak, visibility("hidden")));
__shared__ __attribute__((used)) char keeps_the_section_from_being_empty;

struct alignas(8) float2 { float x, y; };
struct alignas(16) float4 { float x, y, z, w; };

inline int min(int a, int b) { return a < b ? a : b; }
inline int max(int a, int b) { return a > b ? a : b; }

inline void __syncthreads(int line = __builtin_LINE()) { emulator_block_barrier(line, 0); }
inline int __syncthreads_or(int vote, int line = __builtin_LINE()) { return emulator_block_barrier(line, vote); }
inline void __syncwarp(int line = __builtin_LINE()) { emulator_warp_exchange(line, ~0u, 0, 0); }

inline int __float_as_int(float value) { return __builtin_bit_cast(int, value); }
inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int lanes, int line = __builtin_LINE()) {
    static_assert(sizeof(T) == sizeof(unsigned));
    unsigned bits;
    memcpy(&bits, &value, sizeof bits);
    bits = emulator_warp_exchange(line, mask, bits, lanes);
    memcpy(&value, &bits, sizeof bits);
    return value;
}

namespace emulator {

// NumPy's character for each type that a kernel may take.
template <class T> constexpr char code = std::is_class_v<T> ? 'V' : '?';
template <> constexpr char code<int> = 'i';
template <> constexpr char code<long long> = 'l';
template <> constexpr char code<float> = 'f';
template <> constexpr char code<double> = 'd';
template <> constexpr char code<float2> = 'F';

// Two characters for each parameter: 'r' (pointer to const), 'w' (pointer) or 'v' (value), then the type.
template <class... Parameters>
const char* signature(void (*)(Parameters...)) {
    static char text[2 * sizeof...(Parameters) + 1];
    char* next = text;
    ((*next++ = !std::is_pointer_v<Parameters> ? 'v' : std::is_const_v<std::remove_pointer_t<Parameters>> ? 'r' : 'w',
      *next++ = code<std::remove_cv_t<std::remove_pointer_t<Parameters>>>), ...);
    return text;
}

template <class... Parameters>
int struct_bytes(void (*)(Parameters...)) {
    return ((std::is_class_v<Parameters> ? sizeof(Parameters) : 0) + ...);
}

template <class... Parameters, size_t... Index>
void unpack(void (*kernel)(Parameters...), void** arguments, std::index_sequence<Index...>) {
    kernel(*static_cast<Parameters*>(arguments[Index])...);
}

template <class... Parameters>
void call(void (*kernel)(Parameters...), void** arguments) {
    unpack(kernel, arguments, std::index_sequence_for<Parameters...>{});
}

}  // namespace emulator

#define EMULATOR_EXPORT(kernel)                                                                         \
    extern "C" const char* signature_of_##kernel() { return emulator::signature(kernel); }              \
    extern "C" int struct_bytes_of_##kernel() { return emulator::struct_bytes(kernel); }                \
    extern "C" const char* launch_##kernel(void** arguments, const unsigned* shape, unsigned seed) {    \
        return emulator_launch([](void** each) { emulator::call(kernel, each); }, arguments, shape,     \
                               seed, __start_shared_memory, __stop_shared_memory);                      \
    }
