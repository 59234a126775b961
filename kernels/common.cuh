// The loader puts this file before every other, and defines CHANNELS. NVRTC has no standard headers.
// Images and sinograms keep channels last, so a thread's channels are adjacent in memory.

typedef long long offset_t;

constexpr unsigned WHOLE_WARP = 0xffffffffu;
constexpr int WARP = 32;

// A thread keeps up to 16 channels in registers; blockIdx.z counts such groups.
constexpr int GROUP = CHANNELS < 16 ? CHANNELS : 16;

__device__ __forceinline__ bool has_channel(int first, int c) {
    return CHANNELS % GROUP == 0 || first + c < CHANNELS;
}

// Reads channels [first, first + GROUP) of one pixel or cell, 16 or 8 bytes at a time where they are aligned.
__device__ __forceinline__ void load_group(const float* point, int first, float (&values)[GROUP]) {
#if CHANNELS % 4 == 0
#pragma unroll
    for (int c = 0; c < GROUP; c += 4) {
        float4 four = {0.f, 0.f, 0.f, 0.f};
        if (has_channel(first, c)) four = *reinterpret_cast<const float4*>(point + first + c);
        values[c] = four.x, values[c + 1] = four.y, values[c + 2] = four.z, values[c + 3] = four.w;
    }
#elif CHANNELS % 2 == 0
#pragma unroll
    for (int c = 0; c < GROUP; c += 2) {
        float2 two = {0.f, 0.f};
        if (has_channel(first, c)) two = *reinterpret_cast<const float2*>(point + first + c);
        values[c] = two.x, values[c + 1] = two.y;
    }
#else
#pragma unroll
    for (int c = 0; c < GROUP; ++c) values[c] = has_channel(first, c) ? point[first + c] : 0.f;
#endif
}

__device__ __forceinline__ void store_group(float* point, int first, const float (&values)[GROUP]) {
#if CHANNELS % 4 == 0
#pragma unroll
    for (int c = 0; c < GROUP; c += 4) {
        const float4 four = {values[c], values[c + 1], values[c + 2], values[c + 3]};
        if (has_channel(first, c)) *reinterpret_cast<float4*>(point + first + c) = four;
    }
#else
#pragma unroll
    for (int c = 0; c < GROUP; ++c)
        if (has_channel(first, c)) point[first + c] = values[c];
#endif
}

__device__ __forceinline__ offset_t flat_thread() { return (offset_t)blockIdx.x * blockDim.x + threadIdx.x; }

__device__ __forceinline__ int divided_up(offset_t size, int part) { return (int)((size + part - 1) / part); }

// One axis of a Lattice: patch i starts at i * stride - shift, moved into [0, last].
struct Axis {
    int last, stride, shift;

    __device__ int count() const { return last ? (last + shift + stride - 1) / stride + 1 : 1; }
    __device__ int start(int i) const { return min(max(i * stride - shift, 0), last); }
    // The patch that starts at `position`, or -1.
    __device__ int index_at(int position) const {
        if (position == 0) return 0;
        if (position >= last) return position == last ? count() - 1 : -1;
        return (position + shift) % stride ? -1 : (position + shift) / stride;
    }
    // The first patch that starts at or after `position`, which must not be past `last`.
    __device__ int first_from(int position) const {
        return position <= 0 ? 0 : (position + shift + stride - 1) / stride;
    }
};

#ifdef PATCH
// Where patches of PATCH x PATCH x DEPTH voxels lie. They are numbered by layer, row and column.
struct Lattice {
    Axis down, across, up;
    int columns, slices;

    __device__ Lattice(int rows, int columns, int slices, int stride, int row_shift, int column_shift, int slice_shift)
        : down{rows - PATCH, stride, row_shift}, across{columns - PATCH, stride, column_shift},
          up{slices - DEPTH, min(stride, DEPTH), slice_shift}, columns(columns), slices(slices) {}

    __device__ offset_t count() const { return (offset_t)up.count() * down.count() * across.count(); }
    __device__ offset_t voxel(int row, int column, int slice) const {
        return ((offset_t)row * columns + column) * slices + slice;
    }
    __device__ offset_t corner(offset_t patch) const {
        const offset_t line = patch / across.count();
        return voxel(down.start((int)(line % down.count())), across.start((int)(patch % across.count())),
                     up.start((int)(line / down.count())));
    }
};
#endif
