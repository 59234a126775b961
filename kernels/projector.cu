// The projector pair for fans and parallel rays. Both directions gather, with the same weights, so they are adjoint and repeatable.
//
// back_project: a thread owns one pixel and a group of channels, and a warp 32 pixels of a row.
// project: a block owns CELLS rays of one view. SHARES threads walk every SHARES-th line of the image for
//     each ray, and their sums meet in shared memory. Half a warp reads neighbouring pixels.
// image: (rows, columns, CHANNELS). sinogram: (views, detectors, CHANNELS). directions: (views, cos sin).
// CHANNELS counts the channels of all slices. The scalars are those of `Rays`.

constexpr int CELLS = 16, SHARES = 16;

// With `descend`, writes max(lowest, start - sum / curvature). Otherwise those two are not read.
extern "C" __global__ void __launch_bounds__(256)
back_project(const float* __restrict__ sinogram, const float* __restrict__ directions, int views, int detectors,
             int rows, int columns, float pixel, float scale, float bend, float centre, int curved, int fbp,
             int descend, const float* __restrict__ start, const float* __restrict__ curvature, float lowest,
             float* __restrict__ image) {
    const int column = blockIdx.x * blockDim.x + threadIdx.x, row = blockIdx.y * blockDim.y + threadIdx.y;
    const int first = blockIdx.z * GROUP;
    if (column >= columns || row >= rows) return;
    const float x = column - 0.5f * (columns - 1), y = 0.5f * (rows - 1) - row;

    float sums[GROUP] = {}, values[GROUP];
    for (int view = 0; view < views; ++view) {
        const Shadow shadow(x, y, directions[2 * view], directions[2 * view + 1], pixel, scale, bend, centre,
                            curved, fbp);
        const int begin = clamped(shadow.left, detectors), end = clamped(shadow.right() + 1.f, detectors);
        float before = shadow.mass_before(begin);
        for (int cell = begin; cell < end; ++cell) {
            const float upto = shadow.mass_before(cell + 1);
            load_group(sinogram + ((offset_t)view * detectors + cell) * CHANNELS, first, values);
#pragma unroll
            for (int c = 0; c < GROUP; ++c) sums[c] += (upto - before) * values[c];
            before = upto;
        }
    }

    const offset_t at = ((offset_t)row * columns + column) * CHANNELS;
    if (descend) take_step(start + at, curvature + at, first, lowest, sums);
    store_group(image + at, first, sums);
}

// With a `gain` that is not 0, writes gain * weights * (sum - measured). Otherwise those two are not read.
extern "C" __global__ void __launch_bounds__(CELLS * SHARES)
project(const float* __restrict__ image, const float* __restrict__ directions, int views, int detectors, int rows,
        int columns, float pixel, float scale, float bend, float centre, int curved, float slack, float gain,
        const float* __restrict__ measured, const float* __restrict__ weights, float* __restrict__ sinogram) {
    __shared__ float partial[SHARES][CELLS][GROUP | 1];  // an odd pitch avoids bank conflicts
    const int view = blockIdx.x, cell = blockIdx.y * CELLS + threadIdx.x, first = blockIdx.z * GROUP;
    const float cosine = directions[2 * view], sine = directions[2 * view + 1];

    float sums[GROUP] = {}, values[GROUP];
    if (view < views && cell < detectors) {
        const Walk walk(cell, cosine, sine, scale, bend, centre, curved, rows, columns, slack);
        for (int line = threadIdx.y; line < walk.lines; line += SHARES) {
            int begin, end;
            walk.span(line, begin, end);
            for (int along = begin; along < end; ++along) {
                const int row = walk.by_rows ? line : along, column = walk.by_rows ? along : line;
                const Shadow shadow(column - 0.5f * (columns - 1), 0.5f * (rows - 1) - row, cosine, sine, pixel,
                                    scale, bend, centre, curved, false);
                const float weight = shadow.mass_before(cell + 1) - shadow.mass_before(cell);
                load_group(image + ((offset_t)row * columns + column) * CHANNELS, first, values);
#pragma unroll
                for (int c = 0; c < GROUP; ++c) sums[c] += weight * values[c];
            }
        }
    }
#pragma unroll
    for (int c = 0; c < GROUP; ++c) partial[threadIdx.y][threadIdx.x][c] = sums[c];
    __syncthreads();

    // Now one thread to each cell and channel, in the order in which they lie in memory.
    const int thread = threadIdx.y * CELLS + threadIdx.x, ray = thread / GROUP, c = thread % GROUP;
    if (ray >= CELLS || (int)blockIdx.y * CELLS + ray >= detectors || !has_channel(first, c)) return;
    float total = 0.f;
#pragma unroll
    for (int share = 0; share < SHARES; ++share) total += partial[share][ray][c];
    const offset_t at = ((offset_t)view * detectors + blockIdx.y * CELLS + ray) * CHANNELS + first + c;
    sinogram[at] = gain != 0.f ? gain * weights[at] * (total - measured[at]) : total;
}
