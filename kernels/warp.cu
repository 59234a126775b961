// Resampling each view by a homography, with Keys's cubic interpolation. A thread owns one cell of its output and a
// group of channels. The adjoint gathers too, with the same weights, so it is exact and repeatable.
// Sinograms are (views, cells, rows, CHANNELS). matrices: (views, 2, 3, 3), as in `Warp`.

__device__ __forceinline__ float keys(float distance) {
    const float d = fabsf(distance);
    return d < 1.f ? (1.5f * d - 2.5f) * d * d + 1.f : d < 2.f ? -0.5f * (d - 1.f) * (d - 2.f) * (d - 2.f) : 0.f;
}

struct Mapped {
    float cell, row;
    bool is_ahead;

    __device__ Mapped(const float* __restrict__ m, float from_cell, float from_row) {
        const float depth = fmaf(m[6], from_cell, fmaf(m[7], from_row, m[8]));
        is_ahead = depth > 0.f;
        cell = fmaf(m[0], from_cell, fmaf(m[1], from_row, m[2])) / depth;
        row = fmaf(m[3], from_cell, fmaf(m[4], from_row, m[5])) / depth;
    }
};

__device__ __forceinline__ float within(float value, float least, float most) { return fminf(fmaxf(value, least), most); }

__device__ __forceinline__ void add_group(const float* point, int first, float weight, float (&sums)[GROUP]) {
    float values[GROUP];
    load_group(point, first, values);
#pragma unroll
    for (int c = 0; c < GROUP; ++c) sums[c] += weight * values[c];
}

// `from` has lines of `from_rows` in views of `from_cells`; `size` counts the cells of `to`.
extern "C" __global__ void __launch_bounds__(256, 2)
warp_views(const float* __restrict__ from, const float* __restrict__ matrices, int from_cells, int from_rows, int cells,
           int rows, int repeats_edges, int adjoint, long long size, float* __restrict__ to) {
    const offset_t at = flat_thread();
    if (at >= size) return;
    const int row = (int)(at % rows), cell = (int)(at / rows % cells), first = blockIdx.z * GROUP;
    const offset_t view = at / rows / cells;
    const float* matrix = matrices + 18 * view;
    from += view * from_cells * from_rows * CHANNELS;
    float sums[GROUP] = {};
    if (adjoint) {
        // The cells that read this one lie within the image of the cubic's reach.
        float low_cell = 1e9f, high_cell = -1e9f, low_row = 1e9f, high_row = -1e9f;
        bool is_ahead = true;
#pragma unroll 1
        for (int corner = 0; corner < 4; ++corner) {
            const Mapped place(matrix + 9, cell + (corner & 1 ? 2.f : -2.f), row + (corner & 2 ? 2.f : -2.f));
            is_ahead &= place.is_ahead;
            low_cell = fminf(low_cell, place.cell), high_cell = fmaxf(high_cell, place.cell);
            low_row = fminf(low_row, place.row), high_row = fmaxf(high_row, place.row);
        }
        const int end_cell = is_ahead ? (int)within(high_cell + 1.f, 0.f, from_cells) : 0;
        const int end_row = (int)within(high_row + 1.f, 0.f, from_rows);
        for (int i = (int)within(ceilf(low_cell), 0.f, from_cells); i < end_cell; ++i)
#pragma unroll 1
            for (int j = (int)within(ceilf(low_row), 0.f, from_rows); j < end_row; ++j) {
                const Mapped place(matrix, i, j);
                const float weight = keys(place.cell - cell) * keys(place.row - row);
                add_group(from + ((offset_t)i * from_rows + j) * CHANNELS, first, weight, sums);
            }
    } else if (const Mapped place(matrix, cell, row); place.is_ahead) {
        const float spare = repeats_edges ? 0.f : 2.f;
        const float x = within(place.cell, -spare, from_cells - 1 + spare), y = within(place.row, -spare, from_rows - 1 + spare);
#pragma unroll 1
        for (int tap = 0; tap < 16; ++tap) {
            const int i = (int)floorf(x) - 1 + tap / 4, j = (int)floorf(y) - 1 + tap % 4;
            const int read_cell = min(max(i, 0), from_cells - 1), read_row = min(max(j, 0), from_rows - 1);
            if (!repeats_edges && (read_cell != i || read_row != j)) continue;
            add_group(from + ((offset_t)read_cell * from_rows + read_row) * CHANNELS, first, keys(x - i) * keys(y - j), sums);
        }
    }
    store_group(to + at * CHANNELS, first, sums);
}
