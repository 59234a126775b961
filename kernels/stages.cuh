// Several dependent steps in one launch. The loader puts this file before every kernel file.
//
// Each stage has the same number of working blocks, and after them one block that collects their flags. A block waits
// only for blocks of a lower index. A GPU starts blocks in the order of their indices, as CUB's scans assume too, so
// those are running or done, and the blocks need not all fit on the device at once.
// An array that one stage writes and another reads must not be `const __restrict__`: that cache is never refreshed.

#ifndef MOST_POLLS
#define MOST_POLLS (1 << 28)  // a minute or so; then the launch fails, and does not hang
#endif

constexpr int FIRST_FLAG = 32;  // flags[0] counts finished stages, and has a cache line to itself

__device__ __forceinline__ void wait_for(const volatile int* flag, int value) {
    for (int polls = 0; *flag != value; ++polls)
        if (polls == MOST_POLLS) __trap();
}

__device__ __forceinline__ void announce(volatile int* flag, int value) {
    __syncthreads();
    if (threadIdx.x == 0) {
        __threadfence();
        *flag = value;
    }
}

// A kernel's first three parameters. The flags begin as zeros; with one stage there are none, and no collector.
struct Stages {
    int first, count;
    int* flags;

    // work(stage, tile) is called by whole blocks, for each tile below tiles(stage).
    template <class Tiles, class Work>
    __device__ __forceinline__ void run(Tiles tiles, Work work) const {
        const int span = gridDim.x / count, width = span - (count > 1);
        const int turn = blockIdx.x / span, block = blockIdx.x % span;
        if (block == width) {
            for (int other = threadIdx.x; other < width; other += blockDim.x) wait_for(flags + FIRST_FLAG + other, turn + 1);
            __threadfence();
            announce(flags, turn + 1);
            return;
        }
        if (turn > 0) {
            if (threadIdx.x == 0) {
                wait_for(flags, turn);
                __threadfence();
            }
            __syncthreads();
        }
        const int end = tiles(first + turn);
        for (int tile = block; tile < end; tile += width) work(first + turn, tile);
        if (count > 1) announce(flags + FIRST_FLAG + block, turn + 1);
    }
};
