// The cone-beam projector pair. Both directions gather, with the same weights, so they are adjoint and repeatable.
//
// A shadow across the detector does not depend on z, so a thread works it out once for RUN places along z. Those are
// 2^`lane_bits` apart, and so many neighbouring threads fill the gaps: 32 on a tall column, and fewer on a thin slab.
// blockIdx.y counts such layers, and blockIdx.z groups of channels.
// cone_project: a thread owns rows of one column of the upright detector, and a block neighbouring columns.
// cone_back_project: a thread owns slices of one column of voxels, and a block a square of columns, or half of one.
// cone_list_views: a thread owns one layer of slices.
// cone_roll: a thread owns one value of its output. A detector with no roll is upright, and does without it.
// image: (rows, columns, slices, CHANNELS). upright: (views, detectors, detector_rows, CHANNELS). A sinogram has
// `cells` in place of `detectors`. What is read has at least TAPS places along z.

constexpr int THREAD_BITS = 7, THREADS = 1 << THREAD_BITS, TAPS = 3;
constexpr int RUN = GROUP <= 2 ? 8 : GROUP <= 8 ? 4 : 2;
constexpr int BLOCKS_AT_ONCE = GROUP <= 4 ? 4 : 3;  // more would spill registers

// The scalars of `Rays` and `Cone`.
struct Cone {
    int views, detectors, rows, columns, slices, detector_rows, curved;
    float pixel, scale, bend, centre, middle_x, middle_y, slack, row_scale, row_centre, tilt;

    __device__ Shadow shadow(int row, int column, float2 direction, bool fbp) const {
        return Shadow(middle_x + column - 0.5f * (columns - 1), middle_y + 0.5f * (rows - 1) - row, direction.x, direction.y,
                      pixel, scale, bend, centre, curved, fbp);
    }
};

// RUN intervals along z, none longer than TAPS - 1: where each begins, and its length within each of the next places.
struct Intervals {
    int first[RUN];
    float lengths[RUN][TAPS];

    __device__ Intervals(float low, float apart, float length, int count) {
#pragma unroll
        for (int k = 0; k < RUN; ++k) {
            const float start = low + k * apart, whole = fminf(fmaxf(floorf(start), 0.f), (float)(count - TAPS));
            const float from = start - whole, to = from + length;
            first[k] = (int)whole;
#pragma unroll
            for (int tap = 0; tap < TAPS; ++tap)
                lengths[k][tap] = fminf(fmaxf(tap + 1.f, from), to) - fminf(fmaxf((float)tap, from), to);
        }
    }

    // sums += weight * the integral of `line` over each interval.
    __device__ void add(const float* __restrict__ line, float weight, int channel, float (&sums)[RUN][GROUP]) const {
#pragma unroll
        for (int k = 0; k < RUN; ++k) {
            float integral[GROUP] = {}, values[GROUP];
#pragma unroll
            for (int tap = 0; tap < TAPS; ++tap) {
                load_group(line + (offset_t)first[k] * CHANNELS + tap * CHANNELS, channel, values);
#pragma unroll
                for (int c = 0; c < GROUP; ++c) integral[c] += lengths[k][tap] * values[c];
            }
#pragma unroll
            for (int c = 0; c < GROUP; ++c) sums[k][c] += weight * integral[c];
        }
    }
};

// Calls use(intervals) for RUN intervals of this length, `spacing` lengths apart. Long ones are taken in pieces.
template <class Use>
__device__ __forceinline__ void for_intervals(float low, float length, int spacing, int count, Use use) {
    const float apart = spacing * length;
    if (low >= count || low + (RUN - 1) * apart + length <= 0.f) return;
#pragma unroll 1
    for (float left = length; left > 0.f; left -= TAPS - 1, low += TAPS - 1)
        use(Intervals(low, apart, fminf(left, TAPS - 1), count));
}

__device__ __forceinline__ int first_of_run(int lane_bits) {
    return (blockIdx.y * RUN << lane_bits) + threadIdx.x % (1 << lane_bits);
}

// With `weigh`, the sum is multiplied by its secant. With a `gain` that is not 0, it then writes
// gain * weights * (sum - measured), and if `weigh` is 2 multiplies that by the secant too, as the adjoint begins by doing.
// Arrays that are not needed are not read.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS_AT_ONCE)
cone_project(int first_block, const Cone cone, int lane_bits, const float* __restrict__ image,
             const float* __restrict__ directions, const float* __restrict__ floors, const float* __restrict__ zooms,
             const float* __restrict__ secants, int weigh, float gain, const float* __restrict__ measured,
             const float* __restrict__ weights, float* __restrict__ upright) {
    const offset_t ray = ((offset_t)(first_block + blockIdx.x) * THREADS + threadIdx.x) >> lane_bits;
    const int view = (int)(ray / cone.detectors), cell = (int)(ray % cone.detectors);
    const int lowest_row = first_of_run(lane_bits), channel = blockIdx.z * GROUP;
    if (view >= cone.views || lowest_row >= cone.detector_rows) return;
    const float2 direction = {directions[2 * view], directions[2 * view + 1]};
    const float bottom = floors[view], row_scale = cone.row_scale * zooms[view];
    const Walk walk(cell, direction.x, direction.y, cone.scale, cone.bend, cone.centre, cone.curved, cone.rows,
                    cone.columns, cone.middle_x, cone.middle_y, cone.slack);

    float sums[RUN][GROUP] = {}, values[GROUP];
    for (int line = 0; line < walk.lines; ++line) {
        int begin, end;
        walk.span(line, begin, end);
        for (int along = begin; along < end; ++along) {
            const int row = walk.by_rows ? line : along, column = walk.by_rows ? along : line;
            const Shadow shadow = cone.shadow(row, column, direction, false);
            const float height = row_scale * shadow.zoom, depth = 1.f / height;
            const float across = height * (shadow.mass_before(cell + 1) - shadow.mass_before(cell));
            if (across == 0.f) continue;
            const float low = (lowest_row - cone.row_centre + cone.tilt * shadow.middle) * depth - bottom;
            const float* voxels = image + ((offset_t)row * cone.columns + column) * cone.slices * CHANNELS;
            for_intervals(low, depth, 1 << lane_bits, cone.slices,
                          [&](const Intervals& intervals) { intervals.add(voxels, across, channel, sums); });
        }
    }
#pragma unroll
    for (int k = 0; k < RUN; ++k) {
        const int detector_row = lowest_row + (k << lane_bits);
        if (detector_row >= cone.detector_rows) break;
        const offset_t at = (ray * cone.detector_rows + detector_row) * CHANNELS;
        const float secant = weigh ? secants[(offset_t)cell * cone.detector_rows + detector_row] : 1.f;
        if (gain != 0.f) load_group(measured + at, channel, values);
#pragma unroll
        for (int c = 0; c < GROUP; ++c) sums[k][c] = secant * sums[k][c] - (gain != 0.f ? values[c] : 0.f);
        if (gain != 0.f) {
            load_group(weights + at, channel, values);
#pragma unroll
            for (int c = 0; c < GROUP; ++c) sums[k][c] *= (weigh == 2 ? gain * secant : gain) * values[c];
        }
        store_group(upright + at, channel, sums[k]);
    }
}

// lists: (layers, 1 + views). Each has the number of views that may see the layer, and then those views.
// `reach`, in pixels, is as far as any voxel is from the axis.
extern "C" __global__ void __launch_bounds__(THREADS)
cone_list_views(const Cone cone, const float* __restrict__ floors, const float* __restrict__ zooms, float reach,
                int thickness, int layers, int* __restrict__ lists) {
    const int layer = (int)flat_thread();
    if (layer >= layers) return;
    const float spread = cone.bend * reach, leaning = fabsf(cone.tilt) * cone.scale * reach / fmaxf(1.f - spread, 1e-6f);
    const float bottom = -(cone.row_centre + leaning) / cone.row_scale;
    const float top = (cone.detector_rows - cone.row_centre + leaning) / cone.row_scale;
    int* list = lists + (offset_t)layer * (1 + cone.views);
    int count = 0;
    for (int view = 0; view < cone.views; ++view) {
        const float low = layer * thickness + floors[view];
        if (zooms[view] * (low + thickness) > bottom - fabsf(bottom) * spread && zooms[view] * low < top + fabsf(top) * spread)
            list[++count] = view;
    }
    list[0] = count;
}

// Every second bit, from the lowest.
__device__ __forceinline__ int even_bits(int number) {
    return (number & 1) | (number >> 1 & 2) | (number >> 2 & 4) | (number >> 3 & 8);
}

// `upright` has been multiplied by its secants. `ending`, `curvature` and `lowest` are as for `end_back_projection`.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS_AT_ONCE)
cone_back_project(int first_block, const Cone cone, int lane_bits, const float* __restrict__ upright,
                  const float* __restrict__ directions, const float* __restrict__ floors, const float* __restrict__ zooms,
                  const int* __restrict__ lists, int fbp, int ending,
                  const float* __restrict__ curvature, float lowest, float* __restrict__ image) {
    // The columns of a warp lie close together, and so fall on few columns of the detector.
    const int block = first_block + blockIdx.x, within = threadIdx.x >> lane_bits;
    const int wide = 1 << (THREAD_BITS - lane_bits + 1) / 2, high = 1 << (THREAD_BITS - lane_bits) / 2;
    const int across = divided_up(cone.columns, wide);
    const int row = block / across * high + even_bits(within >> 1), column = block % across * wide + even_bits(within);
    const int lowest_slice = first_of_run(lane_bits), channel = blockIdx.z * GROUP;
    if (row >= cone.rows || column >= cone.columns || lowest_slice >= cone.slices) return;

    float sums[RUN][GROUP] = {};
    const int* list = lists + (offset_t)blockIdx.y * (1 + cone.views);
    for (int turn = 1, turns = list[0]; turn <= turns; ++turn) {
        const int view = list[turn];
        const Shadow shadow = cone.shadow(row, column, {directions[2 * view], directions[2 * view + 1]}, fbp);
        const float height = cone.row_scale * zooms[view] * shadow.zoom, gain = fbp ? 1.f / height : 1.f;
        const float low = cone.row_centre - cone.tilt * shadow.middle + height * (lowest_slice + floors[view]);
        const int begin = clamped(shadow.left, cone.detectors), end = clamped(shadow.right() + 1.f, cone.detectors);
        for_intervals(low, height, 1 << lane_bits, cone.detector_rows, [&](const Intervals& intervals) {
            const float* line = upright + ((offset_t)view * cone.detectors + begin) * cone.detector_rows * CHANNELS;
            float before = shadow.mass_before(begin);
#pragma unroll 1
            for (int cell = begin; cell < end; ++cell, line += cone.detector_rows * CHANNELS) {
                const float upto = shadow.mass_before(cell + 1);
                intervals.add(line, gain * (upto - before), channel, sums);
                before = upto;
            }
        });
    }
#pragma unroll
    for (int k = 0; k < RUN; ++k) {
        const int slice = lowest_slice + (k << lane_bits);
        if (slice >= cone.slices) break;
        const offset_t at = (((offset_t)row * cone.columns + column) * cone.slices + slice) * CHANNELS;
        end_back_projection(ending, curvature + at, lowest, channel, sums[k], image + at);
    }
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
