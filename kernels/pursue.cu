// MOMP on the Gram matrix. The loader defines SLOTS, the most atoms for a patch: 16 or 32.
//
// A warp owns one patch, and leaves as soon as that patch is explained. While it searches, lane i owns
// atoms i, i + 32, ...; while it solves, lane k owns the k-th chosen atom. Warps never wait for each other.
// correlations: (patches, atoms), of the patches from `skipped` on. gram: (atoms, atoms).
// energy, counts, misfit: (all patches,). chosen_out, weights_out: (all patches, sparsity).

constexpr int WARPS = 4, UNROLL = 4;

struct Pursuit {
    float inverse[SLOTS][SLOTS + 1];  // of the Cholesky factor of the chosen atoms' Gram matrix
    float weights[SLOTS], products[SLOTS], overlap[SLOTS];
    int chosen[SLOTS];
};

__device__ __forceinline__ float warp_sum(float value) {
#pragma unroll
    for (int step = WARP / 2; step; step /= 2) value += __shfl_xor_sync(WHOLE_WARP, value, step);
    return value;
}

// The atom most correlated with the residual, the lowest of equals; -1 if none is a number.
__device__ __forceinline__ int best_atom(const float* __restrict__ correlations, const float* __restrict__ gram,
                                         int atoms, const Pursuit& state, int count, int lane) {
    float peak = -1.f;
    int best = -1;
    for (int base = lane; base < atoms; base += UNROLL * WARP) {
        float remaining[UNROLL];
#pragma unroll
        for (int u = 0; u < UNROLL; ++u) remaining[u] = correlations[min(base + u * WARP, atoms - 1)];
        for (int k = 0; k < count; ++k) {
            const float* row = gram + (offset_t)state.chosen[k] * atoms;
            const float weight = state.weights[k];
#pragma unroll
            for (int u = 0; u < UNROLL; ++u) remaining[u] -= weight * row[min(base + u * WARP, atoms - 1)];
        }
#pragma unroll
        for (int u = 0; u < UNROLL; ++u)
            if (base + u * WARP < atoms && fabsf(remaining[u]) > peak) {
                peak = fabsf(remaining[u]);
                best = base + u * WARP;
            }
    }
#pragma unroll
    for (int step = WARP / 2; step; step /= 2) {
        const float other_peak = __shfl_xor_sync(WHOLE_WARP, peak, step);
        const int other = __shfl_xor_sync(WHOLE_WARP, best, step);
        if (other_peak > peak || (other_peak == peak && other < best)) peak = other_peak, best = other;
    }
    return best;
}

extern "C" __global__ void __launch_bounds__(WARPS * WARP)
pursue(const float* __restrict__ correlations, long long skipped, int patches, const float* __restrict__ energy,
       const float* __restrict__ gram, int atoms, int sparsity, float limit, float residual_floor, float pivot_floor,
       int* __restrict__ counts, int* __restrict__ chosen_out, float* __restrict__ weights_out,
       float* __restrict__ misfit) {
    __shared__ Pursuit states[WARPS];
    const int lane = threadIdx.x % WARP, local = blockIdx.x * WARPS + threadIdx.x / WARP;
    if (local >= patches) return;
    Pursuit& state = states[threadIdx.x / WARP];
    const offset_t patch = skipped + local;
    correlations += (offset_t)local * atoms;

    float residual = energy[patch], weight = 0.f;
    const float enough = fmaxf(limit, residual_floor * residual);
    int count = 0, mine = 0;
    while (count < sparsity && residual > enough) {
        const int atom = best_atom(correlations, gram, atoms, state, count, lane);
        if (atom < 0) break;
        const float product = lane < count ? gram[(offset_t)atom * atoms + mine] : 0.f;
        if (lane < count) state.products[lane] = product;
        __syncwarp();
        float overlap = 0.f;
        if (lane < count) {
            for (int i = 0; i <= lane; ++i) overlap += state.inverse[lane][i] * state.products[i];
            state.overlap[lane] = overlap;
        }
        const float pivot = gram[(offset_t)atom * atoms + atom] - warp_sum(overlap * overlap);
        if (!(pivot > pivot_floor)) break;
        const float scale = 1.f / sqrtf(pivot), gain = (correlations[atom] - warp_sum(product * weight)) * scale;
        __syncwarp();  // shuffles do not order shared memory
        if (lane <= count) {
            float value = lane == count ? 1.f : 0.f;
            for (int k = lane; k < count; ++k) value -= state.overlap[k] * state.inverse[k][lane];
            state.inverse[count][lane] = value * scale;
            state.weights[lane] = weight += gain * value * scale;
            if (lane == count) state.chosen[lane] = mine = atom;
        }
        __syncwarp();  // before the next search reads the code
        residual -= gain * gain;
        ++count;
    }

    if (lane < count) {
        chosen_out[patch * sparsity + lane] = mine;
        weights_out[patch * sparsity + lane] = weight;
    }
    if (lane == 0) counts[patch] = count, misfit[patch] = residual;
}

// A thread owns one pair of atoms. Each factor is (atoms, its length).
extern "C" __global__ void __launch_bounds__(256)
atom_gram(const float* __restrict__ vertical, const float* __restrict__ horizontal, const float* __restrict__ spectral,
          const float* __restrict__ axial, int patch, int channels, int depth, int atoms, float* __restrict__ gram) {
    const offset_t at = flat_thread(), one = at / atoms, other = at % atoms;
    if (one >= atoms) return;
    const auto product = [&](const float* factor, int length) {
        float sum = 0.f;
        for (int i = 0; i < length; ++i) sum += factor[one * length + i] * factor[other * length + i];
        return sum;
    };
    gram[at] = product(vertical, patch) * product(horizontal, patch) * product(spectral, channels) * product(axial, depth);
}
