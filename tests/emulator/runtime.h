// The scheduler's interface: see runtime.cpp.
#pragma once

struct dim3 { unsigned x, y, z; };

extern "C" {
extern dim3 threadIdx, blockIdx, blockDim, gridDim;

// Wait for the whole block. Returns whether any thread voted.
int emulator_block_barrier(int line, int vote);

// Wait for the whole warp. Returns the value given by the lane whose number is this one's xor `lanes`.
unsigned emulator_warp_exchange(int line, unsigned mask, unsigned value, int lanes);

// `shape` is the grid's three sizes, then the block's. Returns null, or what went wrong.
const char* emulator_launch(void (*kernel)(void**), void** arguments, const unsigned* shape, unsigned seed,
                            char* shared_begin, char* shared_end);
}
