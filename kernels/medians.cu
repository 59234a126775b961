// Of each column of (count, columns) values, leaving out the negative ones: the lower middle value where blockIdx.y is 0,
// and the upper where it is 1; 0 if there are none. Such floats are ordered as integers are, so each is found from its
// highest bit down, by counting the values below a guess. middles: (2, columns).

constexpr int THREADS = 256, DIGITS = 16, FIRST_SHIFT = 28, SIGN_DIGIT = 8;

// For few values, in one launch: a block owns one column.
extern "C" __global__ void __launch_bounds__(THREADS)
middle_values(const float* __restrict__ values, long long count, float* __restrict__ middles) {
    __shared__ int counts[THREADS];
    const auto count_below = [&](offset_t bits) {
        int own = 0, all = 0;
        for (offset_t row = threadIdx.x; row < count; row += blockDim.x) {
            const int value = __float_as_int(values[row * gridDim.x + blockIdx.x]);
            own += value >= 0 && value < bits;
        }
        __syncthreads();
        counts[threadIdx.x] = own;
        __syncthreads();
        for (int other = 0; other < blockDim.x; ++other) all += counts[other];
        return all;
    };
    const int usable = count_below(1ll << 31), rank = (usable - 1 + (int)blockIdx.y) / 2;
    int bits = 0;
    for (int bit = 1 << 30; bit && usable; bit /= 2)
        if (count_below(bits | bit) <= rank) bits |= bit;
    if (threadIdx.x == 0) middles[blockIdx.y * gridDim.x + blockIdx.x] = __int_as_float(bits);
}

// For many values, four bits at a time. `splits` threads share a column, and each counts its values below each next digit.
// tallies: (2, columns, splits, DIGITS).
extern "C" __global__ void __launch_bounds__(THREADS)
tally_digits(const float* __restrict__ values, long long count, int columns, int splits, int shift,
             const float* __restrict__ middles, int* __restrict__ tallies) {
    const int thread = (int)flat_thread(), own = blockIdx.y * columns + thread % columns;
    if (thread >= splits * columns) return;
    const unsigned found = shift == FIRST_SHIFT ? 0 : __float_as_int(middles[own]);
    int below[DIGITS] = {};
    for (offset_t at = thread; at < count * columns; at += splits * columns) {
        const unsigned value = __float_as_int(values[at]);
#pragma unroll
        for (unsigned digit = 0; digit < DIGITS; ++digit) below[digit] += value < (found | digit << shift);
    }
#pragma unroll
    for (int digit = 0; digit < DIGITS; ++digit) tallies[((offset_t)own * splits + thread / columns) * DIGITS + digit] = below[digit];
}

// A block owns one column. usable: (2, columns), which the first digit's tallies give.
extern "C" __global__ void __launch_bounds__(THREADS)
choose_digit(const int* __restrict__ tallies, int splits, int shift, long long* __restrict__ usable,
             float* __restrict__ middles) {
    __shared__ offset_t sums[THREADS];
    const int own = blockIdx.y * gridDim.x + blockIdx.x;
    offset_t sum = 0;
    for (int at = threadIdx.x; at < splits * DIGITS; at += THREADS) sum += tallies[(offset_t)own * splits * DIGITS + at];
    sums[threadIdx.x] = sum;
    __syncthreads();  // the tallies are all added
    if (threadIdx.x) return;
    for (int at = DIGITS; at < THREADS; ++at) sums[at % DIGITS] += sums[at];
    if (shift == FIRST_SHIFT) usable[own] = sums[SIGN_DIGIT];
    const offset_t rank = (usable[own] - 1 + blockIdx.y) / 2;
    int digit = 0;
    while (usable[own] && digit + 1 < DIGITS && sums[digit + 1] <= rank) ++digit;
    middles[own] = __int_as_float((shift == FIRST_SHIFT ? 0 : __float_as_int(middles[own])) | digit << shift);
}
