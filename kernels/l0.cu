// The element-wise parts of Algorithm I. cuFFT runs between them. The loader defines AXES: 2 for one slice, else 3.
//
// l0_right_side: a thread owns one voxel in all channels, a warp 32 voxels of a row, and a block 8 such rows.
// l0_solve: a thread owns one frequency in all channels.
// Images here are (CHANNELS, slices, rows, columns), as cuFFT batches them; spectra have columns / 2 + 1.
// Boundaries are periodic. Axes are counted across, down and up.

// The differences that Eq. 24's right side needs at one voxel: its own, and those of the next along each axis.
struct Stencil {
    float centre, own[AXES], next[AXES];
    float strength[AXES + 1];  // the squared gradient at each next voxel, and last at this one

    __device__ Stencil(const float* __restrict__ u, const offset_t (&back)[3], const offset_t (&on)[3], float aspect) {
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

// Eq. 23, and the right side of Eq. 24 when that is solved for the change in u.
extern "C" __global__ void __launch_bounds__(256, 2)
l0_right_side(const float* __restrict__ smooth, const float* __restrict__ target, int rows, int columns, int slices,
              float aspect, float threshold, float tau, int joint, float* __restrict__ out) {
    const int x = blockIdx.x * blockDim.x + threadIdx.x, y = blockIdx.y * blockDim.y + threadIdx.y, z = blockIdx.z;
    if (x >= columns || y >= rows) return;
    const offset_t plane = (offset_t)rows * columns, volume = plane * slices, at = z * plane + (offset_t)y * columns + x;
    const offset_t back[3] = {x ? -1 : columns - 1, y ? -columns : plane - columns, z ? -plane : volume - plane};
    const offset_t on[3] = {x + 1 < columns ? 1 : 1 - columns, y + 1 < rows ? columns : columns - plane,
                            z + 1 < slices ? plane : plane - volume};

    float shared[AXES + 1] = {};
    if (joint)
#pragma unroll 1
        for (int c = 0; c < CHANNELS; ++c) {
            const Stencil s(smooth + c * volume + at, back, on, aspect);
#pragma unroll
            for (int a = 0; a <= AXES; ++a) shared[a] += s.strength[a] / CHANNELS;
        }
#pragma unroll 1
    for (int c = 0; c < CHANNELS; ++c) {
        const Stencil s(smooth + c * volume + at, back, on, aspect);
        const bool flat = (joint ? shared[AXES] : s.strength[AXES]) <= threshold;
        float divergence = 0.f;
#pragma unroll
        for (int a = 0; a < AXES; ++a) {
            const bool next_flat = (joint ? shared[a] : s.strength[a]) <= threshold;
            divergence += (a == 2 ? aspect : 1.f) * ((next_flat ? s.next[a] : 0.f) - (flat ? s.own[a] : 0.f));
        }
        out[c * volume + at] = target[c * volume + at] - s.centre + tau * divergence;
    }
}

// Divides the change by Eq. 24's denominator and adds it to u's own spectrum. The sum is also written over
// `change`, for the inverse transform, which destroys its input. `scale` is the 1/n that cuFFT leaves out.
extern "C" __global__ void __launch_bounds__(256)
l0_solve(float2* __restrict__ change, float2* __restrict__ spectrum, const float* __restrict__ eigenvalues,
         long long frequencies, float tau, float scale) {
    const offset_t at = flat_thread();
    if (at >= frequencies) return;
    const float gain = scale / (1.f + tau * eigenvalues[at]);
    for (int c = 0; c < CHANNELS; ++c) {
        const float2 step = change[c * frequencies + at], before = spectrum[c * frequencies + at];
        const float2 after = {before.x + gain * step.x, before.y + gain * step.y};
        spectrum[c * frequencies + at] = after;
        change[c * frequencies + at] = after;
    }
}
