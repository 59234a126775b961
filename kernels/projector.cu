// The projector pair for fans and parallel rays. Both directions gather, with the same weights, so they are adjoint and repeatable.
//
// back_project: a thread owns one pixel and a group of channels, a warp 32 pixels of a row, and a block LINES rows.
// project: a block owns CELLS rays of one view. SHARES threads walk every SHARES-th line of the image for
//     each ray, and their sums meet in shared memory. Half a warp reads neighbouring pixels.
// image: (rows, columns, CHANNELS). sinogram: (views, detectors, CHANNELS). directions: (views, cos sin).
// CHANNELS counts the channels of all slices.

constexpr int CELLS = 16, SHARES = 16, THREADS = CELLS * SHARES, LINES = THREADS / WARP;
constexpr int GROUPS = (CHANNELS + GROUP - 1) / GROUP;

// The scalars of `Rays`.
struct Fan {
    int detectors, rows, columns, curved;
    float pixel, scale, bend, centre, middle_x, middle_y, slack;

    __device__ Shadow shadow(int row, int column, float cosine, float sine, bool fbp) const {
        return Shadow(middle_x + column - 0.5f * (columns - 1), middle_y + 0.5f * (rows - 1) - row, cosine, sine, pixel,
                      scale, bend, centre, curved, fbp);
    }
};

// `ending`, `curvature` and `lowest` are as for `end_back_projection`.
extern "C" __global__ void __launch_bounds__(THREADS)
back_project(int first_block, const Fan fan, const float* __restrict__ sinogram, const float* __restrict__ directions,
             int views, int fbp, int ending, const float* __restrict__ curvature, float lowest,
             float* __restrict__ image) {
    const int tile = first_block + blockIdx.x;
    const int across = divided_up(fan.columns, WARP), first = tile % GROUPS * GROUP;
    const int column = tile / GROUPS % across * WARP + threadIdx.x % WARP;
    const int row = tile / GROUPS / across * LINES + threadIdx.x / WARP;
    if (column >= fan.columns || row >= fan.rows) return;

    float sums[GROUP] = {}, values[GROUP];
    for (int view = 0; view < views; ++view) {
        const Shadow shadow = fan.shadow(row, column, directions[2 * view], directions[2 * view + 1], fbp);
        const int begin = clamped(shadow.left, fan.detectors), end = clamped(shadow.right() + 1.f, fan.detectors);
        float before = shadow.mass_before(begin);
        for (int cell = begin; cell < end; ++cell) {
            const float upto = shadow.mass_before(cell + 1);
            load_group(sinogram + ((offset_t)view * fan.detectors + cell) * CHANNELS, first, values);
#pragma unroll
            for (int c = 0; c < GROUP; ++c) sums[c] += (upto - before) * values[c];
            before = upto;
        }
    }
    const offset_t at = ((offset_t)row * fan.columns + column) * CHANNELS;
    end_back_projection(ending, curvature + at, lowest, first, sums, image + at);
}

// With a `gain` that is not 0, writes gain * weights * (sum - measured). Otherwise those two are not read.
extern "C" __global__ void __launch_bounds__(THREADS)
project(int first_block, const Fan fan, const float* __restrict__ image, const float* __restrict__ directions, float gain,
        const float* __restrict__ measured, const float* __restrict__ weights, float* __restrict__ sinogram) {
    __shared__ float partial[SHARES][CELLS][GROUP | 1];  // an odd pitch avoids bank conflicts
    const int tile = first_block + blockIdx.x;
    const int across = divided_up(fan.detectors, CELLS), first = tile % GROUPS * GROUP;
    const int view = tile / GROUPS / across, corner = tile / GROUPS % across * CELLS;
    const int lane = threadIdx.x % CELLS, share = threadIdx.x / CELLS, cell = corner + lane;
    const float cosine = directions[2 * view], sine = directions[2 * view + 1];

    float sums[GROUP] = {}, values[GROUP];
    if (cell < fan.detectors) {
        const Walk walk(cell, cosine, sine, fan.scale, fan.bend, fan.centre, fan.curved, fan.rows, fan.columns,
                        fan.middle_x, fan.middle_y, fan.slack);
        for (int line = share; line < walk.lines; line += SHARES) {
            int begin, end;
            walk.span(line, begin, end);
            for (int along = begin; along < end; ++along) {
                const int row = walk.by_rows ? line : along, column = walk.by_rows ? along : line;
                const Shadow shadow = fan.shadow(row, column, cosine, sine, false);
                const float weight = shadow.mass_before(cell + 1) - shadow.mass_before(cell);
                load_group(image + ((offset_t)row * fan.columns + column) * CHANNELS, first, values);
#pragma unroll
                for (int c = 0; c < GROUP; ++c) sums[c] += weight * values[c];
            }
        }
    }
#pragma unroll
    for (int c = 0; c < GROUP; ++c) partial[share][lane][c] = sums[c];
    __syncthreads();  // the sums are all there

    // Now one thread to each cell and channel, in the order in which they lie in memory.
    const int ray = threadIdx.x / GROUP, c = threadIdx.x % GROUP;
    if (ray >= CELLS || corner + ray >= fan.detectors || !has_channel(first, c)) return;
    float total = 0.f;
#pragma unroll
    for (int other = 0; other < SHARES; ++other) total += partial[other][ray][c];
    const offset_t at = ((offset_t)view * fan.detectors + corner + ray) * CHANNELS + first + c;
    sinogram[at] = gain != 0.f ? gain * weights[at] * (total - measured[at]) : total;
}
