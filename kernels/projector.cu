// The projector pair for fans and parallel rays. Both directions gather, with the same weights, so they are adjoint and repeatable.
//
// back_project: a thread owns one pixel and a group of channels, and a warp 32 pixels of a row.
// project: a block owns CELLS rays of one view. SHARES threads walk every SHARES-th line of the image for
//     each ray, and their sums meet in shared memory. Half a warp reads neighbouring pixels.
// image: (rows, columns, CHANNELS). sinogram: (views, detectors, CHANNELS). directions: (views, cos sin).
// CHANNELS counts the channels of all slices. The scalars are those of `Rays`.

constexpr int CELLS = 16, SHARES = 16;

// A pixel's trapezoid shadow on the detector, in cells. Cell k spans [k, k + 1).
struct Shadow {
    float left, wide, narrow, height;

    __device__ Shadow(float x, float y, float cosine, float sine, float pixel, float scale, float bend,
                      float centre, bool curved, bool fbp) {
        const float nearness = 1.f / (1.f + bend * (y * cosine - x * sine));
        float lateral = (x * cosine + y * sine) * nearness, spread = nearness;
        const float tangent = bend * lateral;
        if (curved) {
            lateral = atanf(tangent) / bend;
            spread /= 1.f + tangent * tangent;
        }
        const float across = scale * spread * fabsf(cosine + tangent * sine);
        const float down = scale * spread * fabsf(sine - tangent * cosine);
        wide = fmaxf(fmaxf(across, down), fbp ? 1.f : 0.f);
        narrow = fmaxf(fminf(across, down), 1e-6f);
        height = (fbp ? nearness * spread : pixel * sqrtf(across * across + down * down)) / wide;
        left = centre + 0.5f + scale * lateral - 0.5f * (wide + narrow);
    }

    __device__ float right() const { return left + wide + narrow; }

    __device__ float mass_before(int edge) const {
        const float inside = fminf(fmaxf((float)edge - left, 0.f), wide + narrow);
        const float rising = fminf(inside, narrow), falling = fmaxf(inside - wide, 0.f);
        return height * (inside - rising + (rising * rising - falling * falling) * (0.5f / narrow));
    }
};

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
        const int begin = (int)fminf(fmaxf(shadow.left, 0.f), (float)detectors);
        const int end = (int)fminf(fmaxf(shadow.right() + 1.f, 0.f), (float)detectors);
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
    if (descend) {
        load_group(curvature + at, first, values);
#pragma unroll
        for (int c = 0; c < GROUP; ++c) sums[c] /= values[c];
        load_group(start + at, first, values);
#pragma unroll
        for (int c = 0; c < GROUP; ++c) {
            const float stepped = values[c] - sums[c];
            sums[c] = stepped < lowest ? lowest : stepped;  // fmaxf would hide a NaN
        }
    }
    store_group(image + at, first, sums);
}

// The ray through one edge of a cell: a * x + b * y = t.
struct Edge {
    float a, b, t;

    __device__ Edge(float position, float cosine, float sine, float scale, float bend, float centre, bool curved) {
        t = (position - centre) / scale;
        if (curved) t = tanf(bend * t) / bend;
        a = cosine + t * bend * sine;
        b = sine - t * bend * cosine;
    }
};

// With `residual`, writes weights * (sum - measured). Otherwise those two are not read.
// `slack`, in pixels, covers how far a shadow can stray from the pixel's true outline.
extern "C" __global__ void __launch_bounds__(CELLS * SHARES)
project(const float* __restrict__ image, const float* __restrict__ directions, int views, int detectors, int rows,
        int columns, float pixel, float scale, float bend, float centre, int curved, float slack, int residual,
        const float* __restrict__ measured, const float* __restrict__ weights, float* __restrict__ sinogram) {
    __shared__ float partial[SHARES][CELLS][GROUP | 1];  // an odd pitch avoids bank conflicts
    const int view = blockIdx.x, cell = blockIdx.y * CELLS + threadIdx.x, first = blockIdx.z * GROUP;
    const float cosine = directions[2 * view], sine = directions[2 * view + 1];

    float sums[GROUP] = {}, values[GROUP];
    if (view < views && cell < detectors) {
        const Edge low(cell - 0.5f, cosine, sine, scale, bend, centre, curved);
        const Edge high(cell + 0.5f, cosine, sine, scale, bend, centre, curved);
        // Walk the lines, rows or columns, that the ray crosses most squarely. On line l, counted from the
        // grid's middle, each edge is at index `base + l * slope` along the line.
        const bool by_rows = fabsf(low.a + high.a) >= fabsf(low.b + high.b);
        const int lines = by_rows ? rows : columns, length = by_rows ? columns : rows;
        const float middle = 0.5f * (length - 1);
        const float low_base = middle + (by_rows ? low.t / low.a : -low.t / low.b);
        const float high_base = middle + (by_rows ? high.t / high.a : -high.t / high.b);
        const float low_slope = by_rows ? low.b / low.a : low.a / low.b;
        const float high_slope = by_rows ? high.b / high.a : high.a / high.b;
        const float margin = 0.5f + 0.5f * fmaxf(fabsf(low_slope), fabsf(high_slope)) + slack;

        for (int line = threadIdx.y; line < lines; line += SHARES) {
            const float l = line - 0.5f * (lines - 1);
            const float one = low_base + l * low_slope, other = high_base + l * high_slope;
            const int begin = (int)fminf(fmaxf(ceilf(fminf(one, other) - margin), 0.f), (float)length);
            const int end = (int)fminf(fmaxf(fmaxf(one, other) + margin + 1.f, 0.f), (float)length);
            for (int along = begin; along < end; ++along) {
                const int row = by_rows ? line : along, column = by_rows ? along : line;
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
    sinogram[at] = residual ? weights[at] * (total - measured[at]) : total;
}
