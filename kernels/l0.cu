// The element-wise parts of Algorithm I. cuFFT runs between them.
//
// l0_right_side: a thread owns one voxel in all channels, a warp 32 voxels of a row, and a block 8 such rows.
// l0_solve: a thread owns one frequency in all channels. Spectra have columns / 2 + 1.
// The loader defines AXES: 2 for one slice, else 3. Images are (channels, slices, rows, columns), as cuFFT batches them.
// Boundaries are periodic. Axes are counted across, down and up.

// The differences that Eq. 24's right side needs at one voxel: its own, and those of the next along each axis.
struct Stencil {
    float centre, own[AXES], next[AXES];
    float strength[AXES + 1];  // the squared gradient at each next voxel, and last at this one

    __device__ Stencil(const float* u, const offset_t (&back)[3], const offset_t (&on)[3], float aspect) {
        centre = u[0];
        strength[AXES] = 0.f;
#pragma unroll
        for (int a = 0; a < AXES; ++a) {
            own[a] = (a == 2 ? aspect : 1.f) * (centre - u[back[a]]);
            strength[AXES] += own[a] * own[a];
            strength[a] = 0.f;
#pragma unroll
            for (int b = 0; b < AXES; ++b) {
                const float step = (b == 2 ? aspect : 1.f) * (u[on[a]] - (a == b ? centre : u[on[a] + back[b]]));
                strength[a] += step * step;
                if (a == b) next[a] = step;
            }
        }
    }
};

// Eq. 23 at one voxel, and the right side of Eq. 24 when that is solved for the change in u.
struct Voxel {
    const float* smooth;
    offset_t at, volume, back[3], on[3];
    float aspect, shared[AXES + 1];
    bool joint;

    __device__ Voxel(const float* smooth, int x, int y, int z, int rows, int columns, int slices, int channels,
                     float aspect, bool joint)
        : smooth(smooth), aspect(aspect), shared{}, joint(joint) {
        const offset_t plane = (offset_t)rows * columns;
        volume = plane * slices, at = z * plane + (offset_t)y * columns + x;
        back[0] = x ? -1 : columns - 1, on[0] = x + 1 < columns ? 1 : 1 - columns;
        back[1] = y ? -columns : plane - columns, on[1] = y + 1 < rows ? columns : columns - plane;
        back[2] = z ? -plane : volume - plane, on[2] = z + 1 < slices ? plane : plane - volume;
#pragma unroll 1
        for (int c = 0; joint && c < channels; ++c) {
            const Stencil s(smooth + c * volume + at, back, on, aspect);
#pragma unroll
            for (int a = 0; a <= AXES; ++a) shared[a] += s.strength[a] / channels;
        }
    }

    __device__ float right_side(const float* target, int c, float threshold, float tau) const {
        const Stencil s(smooth + c * volume + at, back, on, aspect);
        const bool flat = (joint ? shared[AXES] : s.strength[AXES]) <= threshold;
        float divergence = 0.f;
#pragma unroll
        for (int a = 0; a < AXES; ++a) {
            const bool next_flat = (joint ? shared[a] : s.strength[a]) <= threshold;
            divergence += (a == 2 ? aspect : 1.f) * ((next_flat ? s.next[a] : 0.f) - (flat ? s.own[a] : 0.f));
        }
        return target[c * volume + at] - s.centre + tau * divergence;
    }
};

// Adds the change, over Eq. 24's denominator, to u's own spectrum. With a `tau` of 0 it begins that spectrum.
// `scale` is the 1/n that the transforms leave out.
__device__ __forceinline__ float2 solved(float2 change, float2* spectrum, float eigenvalue, float tau, float scale) {
    const float gain = scale / (1.f + tau * eigenvalue);
    const float2 before = tau > 0.f ? *spectrum : float2{0.f, 0.f};
    return *spectrum = {before.x + gain * change.x, before.y + gain * change.y};
}

extern "C" __global__ void __launch_bounds__(256, 2)
l0_right_side(const float* __restrict__ smooth, const float* __restrict__ target, int rows, int columns, int slices,
              int channels, float aspect, float threshold, float tau, int joint, float* __restrict__ out) {
    const int x = blockIdx.x * blockDim.x + threadIdx.x, y = blockIdx.y * blockDim.y + threadIdx.y;
    if (x >= columns || y >= rows) return;
    const Voxel voxel(smooth, x, y, blockIdx.z, rows, columns, slices, channels, aspect, joint);
#pragma unroll 1
    for (int c = 0; c < channels; ++c) out[c * voxel.volume + voxel.at] = voxel.right_side(target, c, threshold, tau);
}

// The sum is also written over `change`, for the inverse transform, which destroys its input.
extern "C" __global__ void __launch_bounds__(256)
l0_solve(float2* __restrict__ change, float2* __restrict__ spectrum, const float* __restrict__ eigenvalues,
         long long frequencies, int channels, float tau, float scale) {
    const offset_t first = flat_thread();
    if (first >= frequencies) return;
    for (offset_t at = first; at < channels * frequencies; at += frequencies)
        change[at] = solved(change[at], spectrum + at, eigenvalues[first], tau, scale);
}
