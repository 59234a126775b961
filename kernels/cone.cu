// The cone-beam projector pair. Both directions gather, with the same weights, so they are adjoint and repeatable.
//
// cone_project: a thread owns one cell of the upright detector and a group of channels, and a warp 32 rows of one
//     detector column. The warp meets the same columns of voxels, and reads each along z. A block owns 8 such warps.
// cone_back_project: a thread owns one voxel and a group of channels, a warp 32 slices of one column, and a block 8
//     columns. The warp reads one detector column at a time, along its rows.
// cone_roll: a thread owns one value of its output. A detector with no roll is upright, and does without it.
// image: (rows, columns, slices, CHANNELS). upright: (views, detectors, detector_rows, CHANNELS). A sinogram has
// `cells` in place of `detectors`. blockIdx.z counts groups of channels. The scalars are those of `Rays` and `Cone`.

// The length that [low, high) shares with [index, index + 1).
__device__ __forceinline__ float overlap(float low, float high, int index) {
    return fmaxf(fminf(high, index + 1.f) - fmaxf(low, (float)index), 0.f);
}

// sums += weight * the integral over [low, high) of `count` steps along z, each times its `secants` if there are any.
__device__ __forceinline__ void add_along_z(const float* __restrict__ line, const float* __restrict__ secants, int count,
                                            float low, float high, float weight, int first, float (&sums)[GROUP]) {
    float values[GROUP];
#pragma unroll 1
    for (int at = clamped(low, count); at < count && at < high; ++at) {
        const float share = weight * overlap(low, high, at) * (secants ? secants[at] : 1.f);
        load_group(line + (offset_t)at * CHANNELS, first, values);
#pragma unroll
        for (int c = 0; c < GROUP; ++c) sums[c] += share * values[c];
    }
}

// With `weigh`, the sum is multiplied by its secant. With a `gain` that is not 0, it then writes
// gain * weights * (sum - measured). Arrays that are not needed are not read.
extern "C" __global__ void __launch_bounds__(256, 2)
cone_project(const float* __restrict__ image, const float* __restrict__ directions, int views, int detectors, int rows,
             int columns, float pixel, float scale, float bend, float centre, float middle_x, float middle_y, int curved,
             const float* __restrict__ floors, const float* __restrict__ zooms, int slices, int detector_rows, float row_scale, float row_centre,
             float tilt, float slack, const float* __restrict__ secants, int weigh, float gain,
             const float* __restrict__ measured, const float* __restrict__ weights, float* __restrict__ upright) {
    const offset_t ray = (offset_t)blockIdx.x * blockDim.y + threadIdx.y;
    const int view = (int)(ray / detectors), cell = (int)(ray % detectors);
    const int detector_row = blockIdx.y * WARP + threadIdx.x, first = blockIdx.z * GROUP;
    if (view >= views || detector_row >= detector_rows) return;
    const float cosine = directions[2 * view], sine = directions[2 * view + 1], bottom = floors[view];
    const Walk walk(cell, cosine, sine, scale, bend, centre, curved, rows, columns, middle_x, middle_y, slack);

    float sums[GROUP] = {}, values[GROUP];
    for (int line = 0; line < walk.lines; ++line) {
        int begin, end;
        walk.span(line, begin, end);
        for (int along = begin; along < end; ++along) {
            const int row = walk.by_rows ? line : along, column = walk.by_rows ? along : line;
            const Shadow shadow(middle_x + column - 0.5f * (columns - 1), middle_y + 0.5f * (rows - 1) - row, cosine, sine,
                                pixel, scale, bend, centre, curved, false);
            const float height = row_scale * zooms[view] * shadow.zoom;
            const float across = height * (shadow.mass_before(cell + 1) - shadow.mass_before(cell));
            if (across == 0.f) continue;
            const float low = (detector_row - row_centre + tilt * shadow.middle) / height - bottom;
            const float* voxels = image + ((offset_t)row * columns + column) * slices * CHANNELS;
            add_along_z(voxels, nullptr, slices, low, low + 1.f / height, across, first, sums);
        }
    }
    const offset_t at = (ray * detector_rows + detector_row) * CHANNELS;
    const float secant = weigh ? secants[(offset_t)cell * detector_rows + detector_row] : 1.f;
    if (gain != 0.f) load_group(measured + at, first, values);
#pragma unroll
    for (int c = 0; c < GROUP; ++c) sums[c] = secant * sums[c] - (gain != 0.f ? values[c] : 0.f);
    if (gain != 0.f) {
        load_group(weights + at, first, values);
#pragma unroll
        for (int c = 0; c < GROUP; ++c) sums[c] *= gain * values[c];
    }
    store_group(upright + at, first, sums);
}

// With `descend`, writes max(lowest, start - sum / curvature). Otherwise those two are not read.
extern "C" __global__ void __launch_bounds__(256, 2)
cone_back_project(const float* __restrict__ upright, const float* __restrict__ directions, int views, int detectors,
                  int rows, int columns, float pixel, float scale, float bend, float centre, float middle_x,
                  float middle_y, int curved, const float* __restrict__ floors, const float* __restrict__ zooms, int slices, int detector_rows, float row_scale, float row_centre,
                  float tilt, const float* __restrict__ secants, int weigh, int fbp, int descend,
                  const float* __restrict__ start,
                  const float* __restrict__ curvature, float lowest, float* __restrict__ image) {
    const offset_t place = (offset_t)blockIdx.x * blockDim.y + threadIdx.y;
    const int row = (int)(place / columns), slice = blockIdx.y * WARP + threadIdx.x, first = blockIdx.z * GROUP;
    if (row >= rows || slice >= slices) return;
    const float x = middle_x + (int)(place % columns) - 0.5f * (columns - 1), y = middle_y + 0.5f * (rows - 1) - row;

    float sums[GROUP] = {};
    for (int view = 0; view < views; ++view) {
        const Shadow shadow(x, y, directions[2 * view], directions[2 * view + 1], pixel, scale, bend, centre, curved,
                            fbp);
        const float height = row_scale * zooms[view] * shadow.zoom;
        const float low = row_centre - tilt * shadow.middle + height * (slice + floors[view]), high = low + height;
        const int begin = clamped(shadow.left, detectors), end = clamped(shadow.right() + 1.f, detectors);
        float before = shadow.mass_before(begin);
        for (int cell = begin; cell < end; ++cell) {
            const float upto = shadow.mass_before(cell + 1), across = fbp ? (upto - before) / height : upto - before;
            const float* line = upright + ((offset_t)view * detectors + cell) * detector_rows * CHANNELS;
            add_along_z(line, weigh ? secants + (offset_t)cell * detector_rows : nullptr, detector_rows, low, high, across,
                        first, sums);
            before = upto;
        }
    }
    const offset_t at = (place * slices + slice) * CHANNELS;
    if (descend) take_step(start + at, curvature + at, first, lowest, sums);
    store_group(image + at, first, sums);
}

// Keys's cubic interpolation along the rows, from lines of `from_cells` to lines of `to_cells`. With the shift and the shear
// negated it is its own adjoint. `secants` belong to the real cells: those written if `weigh` is 1, those read if it
// is 2. `gain` is as for cone_project.
extern "C" __global__ void __launch_bounds__(256)
cone_roll(const float* __restrict__ from, int from_cells, int to_cells, int detector_rows, float shift, float shear,
          const float* __restrict__ secants, int weigh, float gain, const float* __restrict__ measured,
          const float* __restrict__ weights, long long size, float* __restrict__ to) {
    const offset_t at = flat_thread();
    if (at >= size) return;
    const int pitch = detector_rows * CHANNELS, along = (int)(at % pitch), row = along / CHANNELS;
    const int cell = (int)(at / pitch % to_cells);
    const float moved = shift + row * shear, whole = floorf(moved);
    const float* view = from + at / pitch / to_cells * from_cells * pitch;
    float value = 0.f;
#pragma unroll
    for (int side = -1; side < 3; ++side) {
        const int source = cell + (int)whole + side;
        const float d = fabsf(moved - whole - side);
        const float share = d < 1.f ? (1.5f * d - 2.5f) * d * d + 1.f : -0.5f * (d - 1.f) * (d - 2.f) * (d - 2.f);
        if (share == 0.f || source < 0 || source >= from_cells) continue;
        const float secant = weigh ? secants[(offset_t)(weigh == 1 ? cell : source) * detector_rows + row] : 1.f;
        value += share * secant * view[(offset_t)source * pitch + along];
    }
    to[at] = gain != 0.f ? gain * weights[at] * (value - measured[at]) : value;
}
